//! The first pass over a file, and the memory of its findings.

use std::num::NonZeroUsize;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, Mutex};

use lru::LruCache;
use tenrel_plan::Result;

use crate::chunks::{CHUNK_BYTES, Chunk, End, MAX_RECORD_BYTES, chunks, too_long};
use crate::fault::{Cause, Fault, Outcome};
use crate::input::{Input, Stamp, as_text, report, take};
use crate::search::last_line;
use crate::{Options, Workers, encoding};

const HEAD_BYTES: usize = 1 << 16;
/// The lines of a head, if they fit in a record's limit.
const HEAD_LINES: usize = 4;
const REMEMBERED_FILES: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

/// How the records of one file are written.
pub(crate) trait Syntax: Sized + Send + Sync + 'static {
    /// What the values have shown.
    type Findings: Default + Send + Sync;
    /// Whether a place is given by its column as well as its line.
    const WITH_COLUMN: bool;

    /// From the first lines. `None` if the file is blank.
    fn detect(head: &str, options: &Options) -> Outcome<Option<Self>>;
    /// Where the records start.
    fn start(&self) -> usize;
    /// The end of the last whole record in `text`, which starts with a record at `start`.
    fn cut(&self, text: &[u8], start: usize) -> Option<usize>;
    /// Returns the length of `text` without any footer, and the number of its rows.
    fn observe(&self, text: &str, chunk: &Chunk, findings: &mut Self::Findings) -> Outcome<(usize, usize)>;
    fn merge(findings: &mut Self::Findings, other: &Self::Findings);
    fn memory() -> &'static Memory<Self>;
}

pub(crate) struct Survey<S: Syntax> {
    pub input: Input,
    pub syntax: S,
    pub findings: S::Findings,
    /// The text and the number of rows of each chunk, with no gaps between them.
    pub chunks: Vec<(Range<usize>, usize)>,
}

type Key = (PathBuf, Stamp, Options);

pub(crate) struct Memory<S: Syntax>(LazyLock<Mutex<LruCache<Key, Arc<Survey<S>>>>>);

impl<S: Syntax> Memory<S> {
    pub const fn new() -> Self {
        Self(LazyLock::new(|| Mutex::new(LruCache::new(REMEMBERED_FILES))))
    }
}

/// The surveys of the files that are not blank, each with its position in `paths`.
pub(crate) fn survey_all<S: Syntax>(
    paths: &[PathBuf],
    options: &Options,
    workers: Workers,
) -> Result<Vec<(usize, Arc<Survey<S>>)>> {
    let across = Workers { threads: if paths.len() < 2 * workers.threads { 1 } else { workers.threads }, ..workers };
    let within = Workers { threads: if across.threads > 1 { 1 } else { workers.threads }, ..workers };
    let surveys = across.fold(paths.iter().enumerate(), |found: &mut Vec<_>, (index, path)| {
        Survey::recall(path, options, within).map(|survey| found.extend(survey.map(|survey| (index, survey))))
    });
    let mut surveys = surveys?.concat();
    surveys.sort_by_key(|&(index, _)| index);
    Ok(surveys)
}

impl<S: Syntax> Survey<S> {
    fn recall(path: &Path, options: &Options, workers: Workers) -> Result<Option<Arc<Self>>> {
        let stamp = Stamp::of(path).map_err(|fault| report(path, *fault))?;
        let (key, memory, is_settled) = ((path.into(), stamp, options.clone()), &S::memory().0, stamp.is_settled());
        if let Some(known) = memory.lock().ok().and_then(|mut memory| memory.get(&key).cloned()) {
            return Ok(Some(known));
        }
        let mut input = Input::open(path, stamp, options).map_err(|fault| report(path, *fault))?;
        let is_small = input.is_seekable() && stamp.size < CHUNK_BYTES as u64;
        let workers = Workers { threads: if is_small { 1 } else { workers.threads }, ..workers };
        let survey =
            Self::decode(&mut input, options, workers).map_err(|fault| input.report(*fault, S::WITH_COLUMN))?;
        let survey = survey.map(Arc::new);
        if let (Some(survey), true, Ok(mut memory)) = (&survey, is_settled, memory.lock()) {
            memory.put(key, survey.clone());
        }
        Ok(survey)
    }

    /// Starts again in a code page if the file turns out not to be UTF-8.
    fn decode(input: &mut Input, options: &Options, workers: Workers) -> Outcome<Option<Self>> {
        match Self::take(input, options, workers) {
            Err(fault) if fault.cause == Cause::Encoding => {
                let at = fault.at.unwrap_or(0);
                if !input.is_assumed {
                    let fault = Fault::at(at, format!("the text is not valid {}", input.encoding.name()));
                    return Err(fault.help("mend the line, or name the right code page, as in encoding => 'cp1252'"));
                }
                (input.encoding, input.is_assumed) = (encoding::code_page(input.bytes()?, at)?, false);
                Self::decode(input, options, workers)
            }
            other => other,
        }
    }

    fn take(input: &Input, options: &Options, workers: Workers) -> Outcome<Option<Self>> {
        let head = head(input, options.skip.unwrap_or(0).saturating_add(HEAD_LINES))?;
        let Some(syntax) = S::detect(as_text(&head)?, options)? else { return Ok(None) };
        let chunks = chunks(input.text(syntax.start())?, syntax.start(), |text, start| syntax.cut(text, start));
        let shares = workers.fold(chunks, |(findings, done): &mut (S::Findings, Vec<_>), chunk| {
            workers.check()?;
            let chunk = chunk?;
            let observed = as_text(&chunk.bytes).and_then(|text| syntax.observe(text, &chunk, findings));
            let (length, rows) = match observed {
                Err(fault) if fault.cause != Cause::Ended || chunk.end != End::Limit => {
                    return Err(fault.after(chunk.start));
                }
                Ok(observed) if chunk.end != End::Limit => observed,
                _ => return Err(too_long(chunk.start)),
            };
            done.push((chunk.start..chunk.start + length, rows));
            Ok(())
        })?;
        let (mut findings, mut chunks) = (S::Findings::default(), vec![]);
        for (share, done) in shares {
            S::merge(&mut findings, &share);
            chunks.extend(done);
        }
        chunks.sort_by_key(|(text, _)| text.start);
        Ok(Some(Self { input: input.clone(), syntax, findings, chunks }))
    }
}

/// The first lines of a file, whole: at least `lines` that are not blank, if it has as many.
fn head(input: &Input, lines: usize) -> Outcome<Vec<u8>> {
    let (mut text, mut head) = (input.text(0)?, vec![]);
    loop {
        let wanted = head.len().max(HEAD_BYTES);
        let more = take(&mut text, wanted)?;
        head.extend(&more);
        if more.len() < wanted {
            return Ok(head);
        }
        let found = head.split(|byte| matches!(byte, b'\n' | b'\r')).filter(|line| !line.trim_ascii().is_empty());
        if found.count() > lines || head.len() >= MAX_RECORD_BYTES / 16 {
            let whole = last_line(&head).filter(|&end| !head[..end].trim_ascii().is_empty());
            head.truncate(whole.or_else(|| head.iter().rposition(u8::is_ascii)).unwrap_or(0));
            let is_blank = head.trim_ascii().is_empty();
            return if is_blank { Err(Fault::of_file("it does not start with a record")) } else { Ok(head) };
        }
    }
}

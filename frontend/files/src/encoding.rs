//! Telling the encoding of a file, and turning its bytes into UTF-8.

use std::collections::HashSet;
use std::io::{self, BufRead, BufReader, Read};

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use crate::fault::{Fault, Outcome, excerpt};

const BUFFER_BYTES: usize = 1 << 16;
/// The text beyond ASCII from which a code page is guessed.
const SAMPLE_BYTES: usize = 1 << 16;
/// With fewer bytes beyond ASCII, the detector is often wrong.
const CONVINCING_BYTES: usize = 24;

pub(crate) fn named(name: &str) -> Option<&'static Encoding> {
    let label = match name {
        "cp932" | "shift-jis" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "cp874" => "windows-874",
        "latin-1" => "latin1",
        "utf16" => "utf-16",
        "utf-8-sig" => "utf-8",
        other => other,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
}

/// The encoding that the start of a file shows, and the length of its byte-order mark.
pub(crate) fn of_content(start: &[u8]) -> Outcome<Option<(&'static Encoding, usize)>> {
    let refuse = |what: &str, help: &str| Err(Fault::of_file(format!("it is {what}")).help(help));
    match start {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => return refuse("in UTF-32", "save it as UTF-8"),
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, 0xa1, 0xb1, ..] => {
            return refuse("a workbook or a ZIP archive, not text", "save the sheet as CSV, or unpack the archive");
        }
        [b'P', b'A', b'R', b'1', 0x15, ..] => return refuse("a Parquet file, not text", "use read_parquet"),
        _ => {}
    }
    // In UTF-16, every delimiter, digit and line end has a zero in its high byte.
    let units = start.as_chunks::<2>().0;
    let is_utf16 = |high: usize| {
        let ascii = |side: usize| units.iter().filter(move |unit| unit[side] == 0 && unit[1 - side] != 0);
        let (count, breaks_lines) = (ascii(high).count(), ascii(high).any(|unit| unit[1 - high] == b'\n'));
        count > 2 * ascii(1 - high).count() && (count * 2 > units.len() || breaks_lines && count * 8 > units.len())
    };
    let unmarked = || [(UTF_16LE, 1), (UTF_16BE, 0)].into_iter().find(|&(_, high)| is_utf16(high));
    Ok(Encoding::for_bom(start).or_else(|| Some((unmarked()?.0, 0))))
}

/// The code page of a file that stops being UTF-8 at `at`, unless that is in doubt.
pub(crate) fn code_page(bytes: impl Read, at: usize) -> Outcome<&'static Encoding> {
    let words = words_beyond_ascii(bytes)?;
    let (guess, sample) = (detect(words.iter()), words.join(&b' '));
    let (mut in_utf8, mut stray) = (0, 0);
    for run in sample.utf8_chunks() {
        in_utf8 += run.valid().chars().filter(|c| !c.is_ascii()).count();
        stray += run.invalid().len();
    }
    let is_utf8 = |word: &&Vec<u8>| str::from_utf8(word).is_ok();
    if in_utf8 >= stray || words.iter().filter(is_utf8).count() * 4 > words.len() {
        let fault = Fault::at(at, "this line is not valid UTF-8, though other text in the file is");
        return Err(fault.help("mend the line, or name the encoding of the whole file, as in encoding => 'cp1252'"));
    }
    let text = guess.decode_without_bom_handling(&sample).0;
    let is_western = text == WINDOWS_1252.decode_without_bom_handling(&sample).0 && looks_western(&text);
    let halves_agree = || (0..2).all(|half| detect(words.iter().skip(half).step_by(2)) == guess);
    if is_western || sample.iter().filter(|byte| !byte.is_ascii()).count() >= CONVINCING_BYTES && halves_agree() {
        return Ok(guess);
    }
    let (name, text) = (guess.name().to_ascii_lowercase(), excerpt(&text));
    let fault = Fault::at(at, "the text is not UTF-8, and its encoding is uncertain");
    Err(fault.help(format!("if {text} reads right, pass encoding => '{name}'; if not, name another code page")))
}

/// Distinct fields, since a value that repeats is no more evidence than one that does not.
fn words_beyond_ascii(bytes: impl Read) -> io::Result<Vec<Vec<u8>>> {
    let (mut bytes, mut line) = (BufReader::with_capacity(BUFFER_BYTES, bytes), vec![]);
    let (mut words, mut seen, mut size) = (vec![], HashSet::new(), 0);
    while size < SAMPLE_BYTES && bytes.by_ref().take(1 << 20).read_until(b'\n', &mut line)? > 0 {
        if !line.is_ascii() {
            // None of these is ever the second byte of a character.
            for word in line.split(|byte| b",;\t\"\r\n".contains(byte)).filter(|word| !word.is_ascii()) {
                if seen.insert(word.to_vec()) {
                    size += word.len();
                    words.push(word.to_vec());
                }
            }
        }
        line.clear();
    }
    Ok(words)
}

fn detect<'a>(words: impl Iterator<Item = &'a Vec<u8>>) -> &'static Encoding {
    let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
    for word in words {
        detector.feed(word, false);
        detector.feed(b" ", false);
    }
    detector.feed(b"", true);
    detector.guess(None, Utf8Detection::Deny)
}

/// Other code pages, read as the Western one, give runs of accents, and signs or Icelandic letters inside words.
fn looks_western(text: &str) -> bool {
    let chars: Vec<char> = text.chars().collect();
    let is_odd = |c: char| c.is_control() && !c.is_ascii() || "¥¹¼¾¦¨¯¸¬¤ðÐþÞýÝ".contains(c);
    let splits_word = |three: &[char]| "£³¿¡±¶".contains(three[1]) && three[2].is_lowercase();
    !chars.iter().copied().any(is_odd)
        && !chars.windows(3).any(|three| three.iter().all(|c| !c.is_ascii() && c.is_alphabetic()))
        && !chars.windows(3).any(splits_word)
}

/// Gives UTF-8. A malformed sequence becomes a byte that UTF-8 never has, so that it is reported with its line.
pub(crate) struct Transcoder<R> {
    bytes: BufReader<R>,
    /// `None` after the end.
    decoder: Option<Decoder>,
    text: io::Cursor<Vec<u8>>,
}

impl<R: Read> Transcoder<R> {
    pub fn new(bytes: R, encoding: &'static Encoding) -> Self {
        let decoder = Some(encoding.new_decoder_without_bom_handling());
        Self { bytes: BufReader::with_capacity(BUFFER_BYTES, bytes), decoder, text: Default::default() }
    }
}

impl<R: Read> Read for Transcoder<R> {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        while self.text.fill_buf()?.is_empty() {
            let Some(decoder) = &mut self.decoder else { break };
            let (bytes, text) = (self.bytes.fill_buf()?, self.text.get_mut());
            let is_last = bytes.is_empty();
            text.resize(BUFFER_BYTES, 0);
            let (result, read, written) = decoder.decode_to_utf8_without_replacement(bytes, text, is_last);
            text.truncate(written);
            if let DecoderResult::Malformed(..) = result {
                text.push(0xff);
            }
            self.bytes.consume(read);
            self.text.set_position(0);
            if is_last {
                self.decoder = None;
            }
        }
        self.text.read(out)
    }
}

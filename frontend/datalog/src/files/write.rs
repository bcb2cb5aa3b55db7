//! Writing results. Files are written under other names, and take their own only when all are complete.

use std::fs::File;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use arrow::array::RecordBatch;
use itertools::Itertools;
use tempfile::TempPath;
use tenrel_files::{Compression, file_error};
use tenrel_plan::Result;

use super::Channel;
use super::order::Sorted;
use crate::declare::Relation;
use crate::values::{Style, Values};

const BUFFER_BYTES: usize = 1 << 16;

#[derive(Clone, Copy, Debug)]
pub enum Destination<'a> {
    Folder(&'a Path),
    /// Every relation goes there with a header, whatever its `.output` says.
    StandardOutput,
}

impl Channel {
    fn target(&self, destination: Destination) -> Option<PathBuf> {
        if let Destination::Folder(folder) = destination { self.path(folder) } else { None }
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// Finds what would fail only after the work is done.
pub fn check_destination(relation: &Relation, destination: Destination, values: &Values) -> Result<()> {
    for channel in &relation.outputs {
        channel.check_types(relation, values)?;
        let Some(path) = channel.target(destination) else { continue };
        let refusal = match (folder_of(&path).is_dir(), path.is_dir()) {
            (false, _) => file_error("write", &path, "its folder does not exist"),
            (_, true) => file_error("write", &path, "it is a folder"),
            _ => continue,
        };
        return Err(refusal.at(channel.span.range()));
    }
    Ok(())
}

pub fn write<'a>(
    results: impl Iterator<Item = (&'a Relation, Vec<RecordBatch>)>,
    destination: Destination,
    values: &Values,
    standard_output: &mut dyn Write,
) -> Result<()> {
    let (standard_name, mut finished) = (Path::new("<stdout>"), vec![]);
    let standard_failed = |error| file_error("write", standard_name, error);
    for (relation, batches) in results {
        let size: usize = batches.iter().map(RecordBatch::num_rows).sum();
        if !relation.outputs.is_empty() {
            let sorted = Sorted::new(batches, &relation.columns, values)?;
            for channel in &relation.outputs {
                let writer = Writer { channel, relation, values, sorted: &sorted };
                match channel.target(destination) {
                    Some(path) => finished.extend(writer.to_file(&path)?),
                    None if matches!(destination, Destination::StandardOutput) => {
                        let channel = &Channel { has_header: true, ..channel.clone() };
                        Writer { channel, ..writer }.to_stream(standard_output, standard_name, true)?;
                    }
                    None => writer.to_stream(standard_output, standard_name, true)?,
                }
            }
        }
        if relation.prints_size {
            writeln!(standard_output, "{}\t{size}", relation.name).map_err(standard_failed)?;
        }
    }
    standard_output.flush().map_err(standard_failed)?;
    values.control.check()?;
    finished.into_iter().try_for_each(|(temporary, path)| {
        temporary.persist(&path).map_err(|error| file_error("write", &path, error.error))
    })
}

struct Writer<'a> {
    channel: &'a Channel,
    relation: &'a Relation,
    values: &'a Values,
    sorted: &'a Sorted,
}

impl Writer<'_> {
    /// Gives the temporary file and the name that it is to take. A pipe or a device is written directly.
    fn to_file(&self, path: &Path) -> Result<Option<(TempPath, PathBuf)>> {
        let failed = |error: io::Error| file_error("write", path, error);
        let target = path.canonicalize().unwrap_or_else(|_| path.into());
        let replaced = target.metadata().ok();
        let (file, temporary) = if replaced.as_ref().is_some_and(|replaced| !replaced.is_file()) {
            (File::create(path).map_err(failed)?, None)
        } else {
            let temporary = tempfile::Builder::new().make_in(folder_of(&target), |path| File::create_new(path));
            let (file, temporary) = temporary.map_err(|error| file_error("write", path, error.kind()))?.into_parts();
            replaced.map_or(Ok(()), |replaced| file.set_permissions(replaced.permissions())).map_err(failed)?;
            (file, Some(temporary))
        };
        let compression = if self.channel.is_compressed { Compression::Gzip } else { Compression::None };
        let mut out = compression.writer(file).map_err(failed)?;
        self.to_stream(&mut out, path, false)?;
        out.finish().map_err(failed)?;
        Ok(temporary.map(|temporary| (temporary, target)))
    }

    /// On standard output, lines of signs tell the relations apart.
    fn to_stream(&self, out: &mut dyn Write, path: &Path, is_framed: bool) -> Result<()> {
        let (Channel { style, delimiter, has_header, .. }, Relation { name, columns, .. }) =
            (self.channel, self.relation);
        let header =
            if *has_header { columns.iter().map(|column| &column.name).join(delimiter) + "\n" } else { String::new() };
        let rule = "===============\n";
        let (start, between, end) = match style.is_json() {
            true => ("[".into(), ",\n", "]\n"),
            false if is_framed => (format!("---------------\n{name}\n{header}{rule}"), "", rule),
            false => (header, "", ""),
        };
        let [row_start, separator, row_end] = match style {
            Style::JsonLists => ["[", ", ", "]"],
            Style::JsonObjects => ["{", ", ", "}"],
            _ if columns.is_empty() => ["(", "", ")\n"],
            _ => ["", delimiter, "\n"],
        };
        let (tables, mut text) = (self.values.read(), start.into_bytes());
        let mut flush = |text: &mut Vec<u8>| {
            self.values.control.check()?;
            out.write_all(text).map(|()| text.clear()).map_err(|error| file_error("write", path, error))
        };
        for row in 0..self.sorted.len() {
            text.extend_from_slice(if row > 0 { between } else { "" }.as_bytes());
            text.extend_from_slice(row_start.as_bytes());
            for (position, column) in columns.iter().enumerate() {
                text.extend_from_slice(if position > 0 { separator } else { "" }.as_bytes());
                if *style == Style::JsonObjects {
                    text.extend([b"\"", column.name.as_bytes(), b"\": "].into_iter().flatten());
                }
                self.values.print(self.sorted.get(row, position), column.ty, *style, &tables, &mut text)?;
            }
            text.extend_from_slice(row_end.as_bytes());
            if text.len() >= BUFFER_BYTES {
                flush(&mut text)?;
            }
        }
        text.extend_from_slice(end.as_bytes());
        flush(&mut text)
    }
}

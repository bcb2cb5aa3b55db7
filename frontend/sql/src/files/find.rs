//! From a path, a folder or a glob to files, in the order of their names.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};

use tenrel_plan::{Error, ErrorKind, Result};

use super::{Format, file_error};

/// Of a folder, takes the files of `format` if it has any.
pub(super) fn find(pattern: &str, format: Option<Format>) -> Result<Vec<PathBuf>> {
    if pattern.contains("://") {
        return Err(Error::unsupported(format!("cannot read '{pattern}': only local files are supported")));
    }
    let path = Path::new(pattern);
    let mut files = vec![];
    if path.is_dir() {
        walk(path, &mut files)?;
        let is_wanted = |file: &PathBuf| format.is_some() && Format::of_file(file) == format;
        if files.iter().any(is_wanted) {
            files.retain(is_wanted);
        }
    } else if path.exists() {
        files.push(path.into());
    } else if pattern.contains(['*', '?', '[']) {
        let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        for found in glob::glob_with(pattern, options).map_err(|error| file_error("read", path, error.msg))? {
            files.push(found.map_err(|error| file_error("read", error.path(), error.error()))?);
        }
        // The part of the pattern that has no wildcard is taken at its word.
        let literal = path.iter().take_while(|part| !part.to_string_lossy().contains(['*', '?', '['])).count();
        let is_litter = |file: &PathBuf| {
            let in_hidden = file.parent().is_some_and(|folder| folder.iter().skip(literal).any(is_hidden));
            in_hidden || file.file_name().is_some_and(is_hidden) && Format::of_name(file).is_none()
        };
        files.retain(|file| !file.is_dir() && !is_litter(file) && file.extension().is_none_or(|end| end != "crc"));
    } else {
        return Err(missing(path));
    }
    if files.is_empty() {
        return Err(Error::new(ErrorKind::File, format!("found no files to read in '{pattern}'")));
    }
    files.sort();
    Ok(files)
}

/// As are the markers and work folders of other tools, such as `_SUCCESS` and `_temporary`.
fn is_hidden(name: &OsStr) -> bool {
    let name = name.to_string_lossy();
    name.starts_with('.') || name.starts_with('_') && !name.contains('=')
}

/// Takes the files of known formats that are not hidden.
fn walk(folder: &Path, files: &mut Vec<PathBuf>) -> Result<()> {
    let unreadable = |error| file_error("read", folder, error);
    for entry in folder.read_dir().map_err(unreadable)? {
        let entry = entry.map_err(unreadable)?;
        if is_hidden(&entry.file_name()) {
            continue;
        }
        // A link to a folder is not followed, as it may lead in a circle.
        if entry.file_type().map_err(unreadable)?.is_dir() {
            walk(&entry.path(), files)?;
        } else if Format::of_file(&entry.path()).is_some() {
            files.push(entry.path());
        }
    }
    Ok(())
}

fn missing(path: &Path) -> Error {
    let error = Error::new(ErrorKind::File, format!("file '{}' does not exist", path.display()));
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let siblings = folder.read_dir().into_iter().flatten().flatten().take(10_000);
    let names: Vec<_> = siblings.map(|entry| entry.file_name().to_string_lossy().into_owned()).collect();
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    match tenrel_plan::closest(&name, names.iter().map(String::as_str)) {
        Some(near) => error.with_help(format!("did you mean '{}'?", path.with_file_name(near).display())),
        None => error,
    }
}

//! Writing a file whole: to a temporary one, which takes the target's place only once it is complete.

use std::fs::File;
use std::path::Path;

use tenrel_plan::{Error, Result};

use super::file_error;

pub fn cannot_write(path: &Path, cause: impl ToString) -> Error {
    file_error("write", path, cause)
}

pub(super) fn check_local(path: &Path) -> Result<()> {
    match path.to_string_lossy() {
        url if url.contains("://") => {
            Err(Error::unsupported(format!("cannot write '{url}': only local files are supported")))
        }
        _ => Ok(()),
    }
}

pub fn replace_file<T>(path: &Path, write: impl FnOnce(&File) -> Result<T>) -> Result<T> {
    check_local(path)?;
    let target = path.canonicalize().unwrap_or_else(|_| path.into());
    let replaced = target.metadata().ok();
    if replaced.as_ref().is_some_and(|replaced| !replaced.is_file()) {
        return Err(cannot_write(path, "it is not a regular file"));
    }
    let folder = target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let temporary = tempfile::Builder::new().make_in(folder, |path| File::create_new(path));
    let temporary = temporary.map_err(|error| cannot_write(path, error.kind()))?;
    let (file, failed) = (temporary.as_file(), |error| cannot_write(path, error));
    if let Some(replaced) = replaced {
        file.set_permissions(replaced.permissions()).map_err(failed)?;
    }
    let result = write(file)?;
    // Otherwise a loss of power could leave the new name on a file that is not written yet.
    file.sync_data().map_err(failed)?;
    temporary.persist(&target).map_err(|error| cannot_write(path, error.error))?;
    Ok(result)
}

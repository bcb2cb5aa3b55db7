//! A model's files can name any path, so only those inside its own folder are read.

use std::path::{Component, Path};

/// Whether a name can only lead down from a folder, links aside.
pub fn descends(name: &str) -> bool {
    let is_plain = |part| matches!(part, Component::Normal(_) | Component::CurDir);
    Path::new(name).components().all(is_plain) && !name.contains(['\\', '\0'])
}

pub fn links_out(root: &Path, name: &str) -> bool {
    let (Ok(root), Ok(target)) = (root.canonicalize(), root.join(name).canonicalize()) else { return false };
    // The hub's cache links `models--org--name/snapshots/commit/file` to the model's blobs, or to shared ones beside it.
    let homes = root.ancestors().skip_while(|folder| !folder.ends_with("snapshots")).take(2);
    !homes.map(|folder| folder.with_file_name("blobs")).chain([root.clone()]).any(|home| target.starts_with(home))
}

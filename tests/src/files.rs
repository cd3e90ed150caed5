//! Looking into and copying data directories.

use std::fs;
use std::path::{Path, PathBuf};

/// Every file below a directory, in order of path.
pub fn files_under(directory: &Path) -> Vec<PathBuf> {
    let mut files = Vec::new();
    for entry in fs::read_dir(directory).expect("list a directory") {
        let path = entry.expect("list a directory").path();
        if path.is_dir() { files.extend(files_under(&path)) } else { files.push(path) }
    }
    files.sort();
    files
}

/// Makes `to` a copy of the directory `from`, in place of whatever it held.
pub fn copy_directory(from: &Path, to: &Path) {
    if to.exists() {
        fs::remove_dir_all(to).expect("delete a directory");
    }
    for file in files_under(from) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).expect("make a directory");
        fs::copy(&file, copy).expect("copy a file");
    }
}

/// The files of a directory whose names contain `part`, such as `.log`, oldest first.
pub fn files_named(directory: &Path, part: &str) -> Vec<PathBuf> {
    let mut files = files_under(directory);
    files.retain(|path| path.file_name().unwrap().to_string_lossy().contains(part));
    files
}

//! A file that is replaced whole or not at all.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use tempfile::TempPath;

/// Dropped without [`finish`](Self::finish), it leaves the old file as it was.
pub struct WholeFile {
    file: File,
    /// The draft and the name that it takes in the end. A device or a pipe has none.
    rename: Option<(TempPath, PathBuf)>,
}

impl WholeFile {
    pub fn create(path: &Path) -> io::Result<Self> {
        if fs::metadata(path).is_ok_and(|existing| !existing.is_file()) {
            return Ok(Self { file: File::create(path)?, rename: None });
        }
        // Resolved, so that a symbolic link stays one.
        let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
        let directory = target.parent().unwrap_or(&target);
        let draft = tempfile::Builder::new().prefix(".yolmt-").tempfile_in(directory)?;
        let (file, draft) = draft.into_parts();
        Ok(Self { file, rename: Some((draft, target)) })
    }

    pub fn finish(self) -> io::Result<()> {
        let Some((draft, target)) = self.rename else { return Ok(()) };
        self.file.sync_all()?;
        draft.persist(&target)?;
        File::open(target.parent().unwrap_or(&target))?.sync_all()
    }
}

impl Write for WholeFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}

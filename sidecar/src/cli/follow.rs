//! What the commands that never end share: outlasting outages, and keeping their position.

use std::{
    fs,
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;
use yolmt_client::Error;

use super::{terminal::note, whole_file::WholeFile};

/// Tells an outage, which is worth waiting out, from a cluster that has never answered.
#[derive(Default)]
pub struct Follower {
    has_worked: bool,
}

impl Follower {
    /// For a command that has had an answer already.
    pub fn of_working_cluster() -> Self {
        Self { has_worked: true }
    }

    /// Passes on the result of a read. `None` means that it should be tried again.
    pub fn outlast<T>(&mut self, result: Result<T, Error>) -> Result<Option<T>, Error> {
        match result {
            Err(error) if self.has_worked && error.is_transient() => {
                note(format_args!("warning: still trying: {error}"));
                Ok(None)
            }
            result => {
                self.has_worked = true;
                result.map(Some)
            }
        }
    }
}

#[derive(clap::Args)]
pub struct Position {
    /// Keep the watch's position in this file, and go on from there if it exists
    #[arg(long, value_name = "FILE")]
    resume_file: Option<PathBuf>,
}

impl Position {
    /// The saved resume token, or else the empty one.
    pub fn load(&self) -> anyhow::Result<Vec<u8>> {
        let Some(path) = &self.resume_file else { return Ok(Vec::new()) };
        match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            token => token.with_context(|| format!("cannot read --resume-file {}", path.display())),
        }
    }

    pub fn save(&self, token: &[u8]) -> anyhow::Result<()> {
        let Some(path) = &self.resume_file else { return Ok(()) };
        WholeFile::create(path)
            .and_then(|mut file| file.write_all(token).and_then(|()| file.finish()))
            .with_context(|| format!("cannot write --resume-file {}", path.display()))
    }
}

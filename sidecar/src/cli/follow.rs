//! What the commands that never end share: outlasting outages, and keeping their position.

use std::{
    fs,
    io::{self, BufWriter, StdoutLock, Write},
    path::{Path, PathBuf},
    process::ExitCode,
};

use anyhow::Context;
use yolmt_client::{Bytes, Client, Error};

use super::{block_on, terminal::note, whole_file::WholeFile};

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
    pub fn token(&self) -> anyhow::Result<Vec<u8>> {
        self.resume_file.as_deref().map_or(Ok(Vec::new()), load)
    }

    /// Prints the items of each batch for ever, and saves the resume token that comes with them.
    pub fn follow<T>(
        &self,
        client: &Client,
        mut next: impl AsyncFnMut() -> Result<(Vec<T>, Bytes), Error>,
        print: impl Fn(&mut BufWriter<StdoutLock>, &T) -> io::Result<()>,
    ) -> anyhow::Result<ExitCode> {
        let mut out = BufWriter::new(io::stdout().lock());
        let mut follower = Follower::default();
        let mut unchecked = self.resume_file.as_deref();
        block_on(async {
            loop {
                let Some((items, token)) = follower.outlast(next().await)? else { continue };
                if let Some(id) = client.cluster_id()
                    && let Some(path) = unchecked.take()
                {
                    check_cluster(path, id)?;
                }
                items.iter().try_for_each(|item| print(&mut out, item))?;
                // Printed before the position moves: a crash in between repeats, and does not skip.
                out.flush()?;
                self.resume_file.iter().try_for_each(|path| save(path, &token))?;
            }
        })
    }
}

/// Warns if the position is another cluster's, and notes whose it is from now on. That takes a
/// second file, since the first release reads all of a resume file as the token.
fn check_cluster(resume_file: &Path, id: &str) -> anyhow::Result<()> {
    let position = fs::metadata(resume_file).ok();
    if position.as_ref().is_some_and(|it| !it.is_file()) {
        return Ok(());
    }
    let mut path = resume_file.as_os_str().to_owned();
    path.push(".cluster-id");
    let saved = load(path.as_ref())?;
    let saved = String::from_utf8_lossy(saved.trim_ascii());
    if saved == id {
        return Ok(());
    }
    if !saved.is_empty() && position.is_some_and(|it| it.len() > 0) {
        note(format_args!(
            "warning: the cluster has been replaced: {} is from cluster {saved}, but this is \
             cluster {id}; the watch starts from the beginning, and a name may show another value \
             than before",
            resume_file.display()
        ));
    }
    save(path.as_ref(), format!("{id}\n").as_bytes())
}

fn load(path: &Path) -> anyhow::Result<Vec<u8>> {
    match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
        bytes => bytes.with_context(|| format!("cannot read --resume-file {}", path.display())),
    }
}

fn save(path: &Path, bytes: &[u8]) -> anyhow::Result<()> {
    WholeFile::create(path)
        .and_then(|mut file| file.write_all(bytes).and_then(|()| file.finish()))
        .with_context(|| format!("cannot write --resume-file {}", path.display()))
}

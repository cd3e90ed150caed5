//! Values made from files, and made anew when the files change.

use std::{
    fs,
    io::Read,
    sync::{Arc, Weak},
    thread,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::watch;

use super::{AccessError, Source};

/// Contents are compared, because change notifications and modification times miss the swap of
/// symbolic links by which Kubernetes updates a Secret.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

const MAX_FILE_BYTES: u64 = 4 << 20;

/// For [`reload_all`]. They belong to the process, like the signal that asks for it.
static FOLLOWERS: Mutex<Vec<Weak<Mutex<Follower>>>> = Mutex::new(Vec::new());

/// The text of a [`Source`].
pub struct File {
    pub source: Source,
    pub text: String,
}

/// The newest value that some files gave without an error.
pub struct Reloading<T>(watch::Receiver<Arc<T>>);

impl<T> Clone for Reloading<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: Send + Sync + 'static> Reloading<T> {
    /// Builds the first value from `sources`, of which there is at least one, and follows them
    /// on a thread that ends with the last clone.
    pub fn load(
        sources: Vec<Source>,
        build: impl Fn(&[File]) -> Result<T, AccessError> + Send + 'static,
    ) -> Result<Self, AccessError> {
        let files = read_all(&sources)?;
        let (sender, receiver) = watch::channel(Arc::new(build(&files)?));
        let first = sources[0].clone();
        let seen = Ok(texts(&files));
        let follower = Arc::new(Mutex::new(Follower {
            sources,
            in_use: texts(&files),
            handled: seen.clone(),
            previous: seen,
            install: Box::new({
                let sender = sender.clone();
                move |files| build(files).map(|value| drop(sender.send_replace(Arc::new(value))))
            }),
        }));
        let mut followers = FOLLOWERS.lock();
        followers.retain(|follower| follower.strong_count() > 0);
        followers.push(Arc::downgrade(&follower));
        let follow = move || {
            while !sender.is_closed() {
                thread::sleep(POLL_INTERVAL);
                follower.lock().poll();
            }
        };
        let spawned = thread::Builder::new().name("yolmt-reload".into()).spawn(follow);
        spawned.map_err(|error| first.error(format!("cannot follow its changes: {error}")))?;
        Ok(Self(receiver))
    }

    pub fn current(&self) -> Arc<T> {
        self.0.borrow().clone()
    }

    /// Resolves when there is a value that this clone has not been told of.
    pub async fn reloaded(&mut self) {
        if self.0.changed().await.is_err() {
            std::future::pending().await
        }
    }
}

/// Reads every file of this process again at once, and logs what came of it.
pub fn reload_all() {
    let followers: Vec<_> = FOLLOWERS.lock().iter().filter_map(Weak::upgrade).collect();
    if followers.is_empty() {
        tracing::info!("nothing to reload: this member has no TLS files and no auth file");
    }
    followers.iter().for_each(|follower| follower.lock().reload());
}

/// The texts of some files, or why they could not be read.
type Seen = Result<Vec<String>, String>;

/// Builds a value from files, and puts it in use.
type Install = Box<dyn Fn(&[File]) -> Result<(), AccessError> + Send>;

/// Keeps one [`Reloading`] up to date.
struct Follower {
    sources: Vec<Source>,
    install: Install,
    in_use: Vec<String>,
    /// What was last installed or reported as unusable.
    handled: Seen,
    /// What the last read gave.
    previous: Seen,
}

impl Follower {
    fn poll(&mut self) {
        let (files, seen) = self.read();
        // Only contents seen twice count: half of a token is a token too.
        if seen == self.previous && seen != self.handled {
            self.handled = seen.clone();
            self.apply(files);
        }
        self.previous = seen;
    }

    /// Does not wait to see the contents twice, since whoever asks has finished writing them.
    fn reload(&mut self) {
        let (files, seen) = self.read();
        if seen.as_ref() == Ok(&self.in_use) {
            tracing::info!(files = self.options(), "unchanged");
        } else {
            self.apply(files);
        }
        (self.handled, self.previous) = (seen.clone(), seen);
    }

    fn read(&self) -> (Result<Vec<File>, AccessError>, Seen) {
        let files = read_all(&self.sources);
        let seen = files.as_deref().map(texts).map_err(ToString::to_string);
        (files, seen)
    }

    fn apply(&mut self, files: Result<Vec<File>, AccessError>) {
        match files.and_then(|files| (self.install)(&files).map(|()| texts(&files))) {
            Ok(texts) => {
                self.in_use = texts;
                tracing::info!(files = self.options(), "reloaded");
            }
            Err(error) => tracing::error!(%error, "cannot reload; keeping the old"),
        }
    }

    fn options(&self) -> String {
        self.sources.iter().map(|source| source.option).collect::<Vec<_>>().join(" ")
    }
}

fn texts(files: &[File]) -> Vec<String> {
    files.iter().map(|file| file.text.clone()).collect()
}

fn read_all(sources: &[Source]) -> Result<Vec<File>, AccessError> {
    sources.iter().map(read).collect()
}

fn read(source: &Source) -> Result<File, AccessError> {
    let mut bytes = Vec::new();
    fs::File::open(&source.path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| source.error(error))?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(source.error("the file is longer than the limit of 4 MiB"));
    }
    // This takes off a byte-order mark, and reads UTF-16 if the mark says so.
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    if text.trim().is_empty() {
        return Err(source.error("the file is empty"));
    }
    let lines: Vec<_> = text.lines().map(str::trim).collect();
    Ok(File { source: source.clone(), text: lines.join("\n") })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_from_windows_read_like_clean_ones() {
        let text = "\u{feff}one \r\n\r\n\ttwo\r\n";
        let utf16: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        for bytes in [text.as_bytes(), &utf16] {
            let file = tempfile::NamedTempFile::new().unwrap();
            fs::write(&file, bytes).unwrap();
            assert_eq!(read(&Source::new("--auth-file", file.path())).unwrap().text, "one\n\ntwo");
        }
    }
}

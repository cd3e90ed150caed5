//! A remote algorithm for runs that take one step at a time.
//!
//! A call for each step would take minutes. So steps are remembered, and many runs go on at once,
//! each on a thread, to share the calls for the steps that are new.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, OnceLock, mpsc},
    thread,
};

use parking_lot::Mutex;
use yolmt_core::{
    algorithm::{Algorithm, Blob, Description, StepFailure, StepInput, StepResult},
    sim::Subject,
};

use crate::{cli::algorithm::choice::Blocking, remote::RemoteError};

/// How many runs should go on at once. Each waits for at most one step, which bounds the queue.
pub const THREADS: usize = 64;

/// All steps are forgotten once they hold about this many bytes.
const MAX_CACHE_BYTES: usize = 128 << 20;

/// What an entry takes beyond its states and messages.
const ENTRY_BYTES: usize = 400;

pub struct Remote {
    description: Description,
    process_count: u32,
    server: Arc<Mutex<Blocking>>,
    /// The results, and their bytes.
    cache: Mutex<(HashMap<StepInput, StepResult>, usize)>,
    requests: mpsc::Sender<(StepInput, mpsc::SyncSender<StepResult>)>,
    outage: Arc<OnceLock<RemoteError>>,
}

impl Remote {
    /// `description` is for `process_count`, the one size that will be run.
    pub fn start(
        server: Blocking,
        process_count: u32,
        description: Description,
    ) -> io::Result<Self> {
        let (requests, queue) = mpsc::channel::<(_, mpsc::SyncSender<_>)>();
        let (server, outage) = (Arc::new(Mutex::new(server)), Arc::new(OnceLock::new()));
        let (stepping, noted) = (server.clone(), outage.clone());
        thread::Builder::new().name("algorithm".to_owned()).spawn(move || {
            while let Ok(first) = queue.recv() {
                let (inputs, replies): (Vec<_>, Vec<_>) =
                    [first].into_iter().chain(queue.try_iter()).unzip();
                match stepping.lock().step(&inputs) {
                    Ok(results) => {
                        replies.iter().zip(results).for_each(|(reply, it)| drop(reply.send(it)));
                    }
                    Err(error) => return drop(noted.set(error)),
                }
            }
        })?;
        Ok(Self { description, process_count, server, cache: Mutex::default(), requests, outage })
    }

    /// Why steps fail through no fault of the algorithm.
    pub fn outage(&self) -> Option<&RemoteError> {
        self.outage.get()
    }

    fn ask(&self, input: &StepInput) -> Option<StepResult> {
        let (reply, result) = mpsc::sync_channel(1);
        self.requests.send((input.clone(), reply)).ok()?;
        result.recv().ok()
    }
}

impl Algorithm for Remote {
    fn describe(&self, _: u32) -> Description {
        self.description.clone()
    }

    fn step(&self, input: &StepInput) -> StepResult {
        if let Some(result) = self.cache.lock().0.get(input) {
            return result.clone();
        }
        let gone = || Err(StepFailure::Failed("its server is gone".to_owned()));
        let result = self.ask(input).unwrap_or_else(gone);
        let output_bytes = result.as_ref().map_or(0, |output| {
            output.state.len() + output.sends.iter().map(|sent| sent.payload.len()).sum::<usize>()
        });
        let (results, bytes) = &mut *self.cache.lock();
        if *bytes > MAX_CACHE_BYTES {
            (*results, *bytes) = Default::default();
        }
        *bytes += ENTRY_BYTES + input.size_bytes() + output_bytes;
        results.insert(input.clone(), result.clone());
        result
    }

    fn to_text(&self, blob: &Blob) -> Option<String> {
        self.server.lock().to_text(self.process_count, std::slice::from_ref(blob)).ok()?.pop()?
    }
}

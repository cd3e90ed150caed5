//! Both ends of `AlgorithmService`: the client that drives an algorithm in another process, and
//! the server that offers a built-in one.

mod address;
mod connection;
mod convert;
mod quarantine;
mod server;
mod stepping;
#[cfg(test)]
mod tests;
mod text;

use std::{
    io,
    sync::{Arc, OnceLock},
    time::Duration,
};

pub use address::{Address, AddressError};
use connection::Connection;
pub use connection::{Connector, Io};
use parking_lot::{Mutex, MutexGuard};
use quarantine::Quarantine;
pub use server::{Listener, ServerError, Service, serve, serve_with_text};
use stepping::Stepping;
use yolmt_core::algorithm::{Blob, Description, StepInput, StepResult};

/// gRPC servers take 4 MiB by default. An input that is larger than this goes alone.
const MAX_BATCH_BYTES: usize = 3 << 20;

/// The longest reply to one call. It holds the largest output that one step may have.
const MAX_REPLY_BYTES: usize = 64 << 20;

/// The HTTP/2 windows: large enough that a batch needs no round trip for flow control.
const WINDOW_BYTES: u32 = 8 << 20;

/// Why an algorithm's server cannot be used at all.
///
/// Nothing here quotes the server, except for a name that has been checked to be plain.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs)]
pub enum RemoteError {
    #[error("the algorithm at {0} needs TLS, but no certificate authority was given for it")]
    NoTls(Address),
    #[error("cannot connect to the algorithm at {address}: {cause}")]
    Unreachable { address: Address, cause: io::Error },
    #[error("the algorithm did not answer within {}", humantime::format_duration(*.0))]
    Silent(Duration),
    #[error("the connection to the algorithm broke, or what answers there does not speak gRPC")]
    Broken,
    #[error("the server answered Describe with status {0:?}; does it serve AlgorithmService?")]
    Refused(tonic::Code),
    #[error("the algorithm's description is malformed: {0}")]
    BadDescription(String),
    #[error(
        "the server now runs {} version {}, but it ran {} version {}",
        found.name, found.version, expected.name, expected.version
    )]
    Changed { expected: Description, found: Description },
}

/// An algorithm in another process. Clones share one connection.
#[derive(Clone)]
pub struct RemoteAlgorithm {
    shared: Arc<Shared>,
    shows_error_text: bool,
}

struct Shared {
    address: Address,
    timeout: Duration,
    tls: Option<Arc<dyn Connector>>,
    /// The connection, and what its server last said of itself.
    current: Mutex<Option<(Arc<Connection>, Description)>>,
    /// What the caller was last told.
    described: Mutex<Option<Description>>,
    /// The algorithm that the caller expected at its first step. No other takes a step.
    pinned: OnceLock<Description>,
    quarantine: Mutex<Quarantine>,
}

impl RemoteAlgorithm {
    /// Connects only when it is first used. `timeout` applies to each connection and each call.
    pub fn new(
        address: Address,
        timeout: Duration,
        tls: Option<Arc<dyn Connector>>,
    ) -> Result<Self, RemoteError> {
        if matches!(address, Address::Https(_)) && tls.is_none() {
            return Err(RemoteError::NoTls(address));
        }
        let shared = Shared {
            address,
            // No step is worth a longer wait, and `grpc-timeout` cannot express every duration.
            timeout: timeout.min(Duration::from_secs(24 * 60 * 60)),
            tls,
            current: Mutex::default(),
            described: Mutex::default(),
            pinned: OnceLock::new(),
            quarantine: Mutex::default(),
        };
        Ok(Self { shared: Arc::new(shared), shows_error_text: false })
    }

    /// Puts the algorithm's own error text, shortened and escaped, into failures. That text may
    /// quote values, so this is only for runs whose values are made up.
    pub fn showing_error_text(self) -> Self {
        Self { shows_error_text: true, ..self }
    }

    /// Where the server is.
    pub fn address(&self) -> &Address {
        &self.shared.address
    }

    /// Asks the server what it runs, in one attempt.
    pub async fn describe(&self, process_count: u32) -> Result<Description, RemoteError> {
        let description = match self.open_connection() {
            Some((connection, _)) => self.ask(&connection, process_count).await?,
            None => self.connect(process_count).await?.1,
        };
        *self.shared.described.lock() = Some(description.clone());
        Ok(description)
    }

    /// Takes the steps, with one result for each input. Outputs have been validated.
    ///
    /// An error means that the server is gone, or has come back as another algorithm than
    /// [`describe`](Self::describe) gave before the first step. Call again when it is back.
    pub async fn step(&self, inputs: &[StepInput]) -> Result<Vec<StepResult>, RemoteError> {
        let Some(first) = inputs.first() else { return Ok(Vec::new()) };
        let (connection, description) = self.open_or_connect(first.process_count).await?;
        self.require_pinned(&description)?;
        Stepping::run(self, connection, inputs).await
    }

    /// Describes states and messages for people, with one result for each blob.
    ///
    /// A result is `None` if the server lacks `AlgorithmTextService`, or cannot describe that blob.
    /// A text has been through [`plain_text`](yolmt_core::algorithm::plain_text), and may quote
    /// clients' values. An error means that the server is gone, or runs another algorithm.
    pub async fn to_text(
        &self,
        process_count: u32,
        blobs: &[Blob],
    ) -> Result<Vec<Option<String>>, RemoteError> {
        let (connection, description) = self.open_or_connect(process_count).await?;
        // Only a step may pin the algorithm.
        if self.shared.pinned.get().is_some() {
            self.require_pinned(&description)?;
        }
        text::ask(&connection, blobs).await
    }

    async fn open_or_connect(
        &self,
        count: u32,
    ) -> Result<(Arc<Connection>, Description), RemoteError> {
        match self.open_connection() {
            Some(current) => Ok(current),
            None => self.connect(count).await,
        }
    }

    fn open_connection(&self) -> Option<(Arc<Connection>, Description)> {
        self.shared.current.lock().clone().filter(|(connection, _)| !connection.is_closed())
    }

    async fn connect(&self, count: u32) -> Result<(Arc<Connection>, Description), RemoteError> {
        let Shared { address, tls, timeout, .. } = &*self.shared;
        let connection = Arc::new(Connection::open(address, tls.as_deref(), *timeout).await?);
        let description = self.ask(&connection, count).await?;
        Ok((connection, description))
    }

    /// Calls `Describe`, and keeps the connection only if it answers.
    async fn ask(
        &self,
        connection: &Arc<Connection>,
        count: u32,
    ) -> Result<Description, RemoteError> {
        let answer = connection.describe(count).await;
        *self.shared.current.lock() =
            answer.as_ref().ok().map(|description| (connection.clone(), description.clone()));
        answer
    }

    fn require_pinned(&self, found: &Description) -> Result<(), RemoteError> {
        let Shared { pinned, described, .. } = &*self.shared;
        let expected = pinned.get_or_init(|| described.lock().as_ref().unwrap_or(found).clone());
        if (&expected.name, expected.version) == (&found.name, found.version) {
            Ok(())
        } else {
            Err(RemoteError::Changed { expected: expected.clone(), found: found.clone() })
        }
    }

    fn quarantine(&self) -> MutexGuard<'_, Quarantine> {
        self.shared.quarantine.lock()
    }
}

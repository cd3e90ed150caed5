//! Looks at the member's instances, and has the algorithm describe their states and messages.

use std::{sync::Arc, time::Duration};

use tokio::{sync::Mutex, task::spawn_blocking, time::timeout};
use yolmt_core::{
    Member,
    algorithm::{Blob, plain_text},
};

use super::{AlgorithmSource, driver::Driver};
use crate::{inbox::CallError, remote::RemoteError};

/// How long a remote algorithm may take for its texts. One that hangs is a reason to inspect.
const TEXT_TIMEOUT: Duration = Duration::from_secs(2);

/// Reads the member, and changes nothing.
pub(super) struct Inspector {
    driver: Arc<Driver>,
    algorithm: AlgorithmSource,
    member_count: u32,
    /// A look holds up the driver, so one is taken at a time.
    looking: Arc<Mutex<()>>,
    /// The same for texts, since each state is copied and may be large.
    describing: Arc<Mutex<()>>,
}

impl Inspector {
    pub fn new(driver: Arc<Driver>, algorithm: AlgorithmSource, member_count: u32) -> Self {
        let (looking, describing) = Default::default();
        Self { driver, algorithm, member_count, looking, describing }
    }

    /// Runs `look` off the async threads, between two of the driver's iterations.
    pub async fn look<T: Send + 'static>(
        &self,
        look: impl FnOnce(&Member) -> T + Send + 'static,
    ) -> Result<T, CallError> {
        let (driver, alone) = (self.driver.clone(), self.looking.clone().lock_owned().await);
        let seen = spawn_blocking(move || (driver.look(look), alone).0).await;
        seen.unwrap_or(Err(CallError::STOPPING))
    }

    /// One harmless line for each blob that the algorithm can describe, or why it does not answer.
    pub async fn describe(&self, blobs: Vec<Blob>) -> Result<Vec<Option<String>>, String> {
        if blobs.is_empty() {
            return Ok(Vec::new());
        }
        match &self.algorithm {
            &AlgorithmSource::BuiltIn(algorithm) => {
                let alone = self.describing.clone().lock_owned().await;
                let text = move |blob| algorithm.to_text(&blob).as_deref().map(plain_text);
                let texts =
                    spawn_blocking(move || (blobs.into_iter().map(text).collect(), alone).0);
                texts.await.map_err(|error| error.to_string())
            }
            AlgorithmSource::Remote(remote) => {
                let asked = async {
                    let _alone = self.describing.lock().await;
                    remote.to_text(self.member_count, &blobs).await
                };
                let answer = timeout(TEXT_TIMEOUT, asked).await;
                answer
                    .unwrap_or(Err(RemoteError::Silent(TEXT_TIMEOUT)))
                    .map_err(|it| it.to_string())
            }
        }
    }
}

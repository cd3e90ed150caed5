//! Decompression and translation of large messages, off the async threads.

use tokio::sync::Semaphore;
use tonic::Status;

use super::status;

/// Work on a message up to this size takes less time than a hand-off to another thread.
pub const SMALL_BYTES: usize = 16 << 10;

/// It bounds the messages in memory that the byte budget has not seen yet, and the threads that
/// clients can take from the member's decisions.
static PERMITS: Semaphore = Semaphore::const_new(2);

/// Runs `work`, at once if its input of `size_bytes` is small. It must charge what it returns.
pub async fn run<T: Send + 'static>(
    size_bytes: usize,
    work: impl FnOnce() -> Result<T, Status> + Send + 'static,
) -> Result<T, Status> {
    if size_bytes <= SMALL_BYTES {
        return work();
    }
    let permit = PERMITS.acquire().await.map_err(|_| status::shutting_down())?;
    let task = tokio::task::spawn_blocking(move || (work(), permit).0);
    task.await.map_err(|_| status::shutting_down())?
}

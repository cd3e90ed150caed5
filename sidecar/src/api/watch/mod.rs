//! The calls whose response is a stream. Each reads a page only when the client has taken the one
//! before, so a slow reader costs one page and is never waited for.

mod cursor;
mod decisions;
mod follower;
mod keys;
mod lock;
mod log;
mod sent_revisions;

pub use decisions::open as decisions;
pub use keys::open as keys;
pub use lock::open as lock;
pub use log::open as log;

//! The Rust client of yolmt, for its decisions, keys, locks and logs.
//!
//! ```no_run
//! use yolmt_client::Client;
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(["127.0.0.1:7701", "127.0.0.1:7702", "127.0.0.1:7703"])?;
//!
//! let outcome = client.propose("jobs/81/owner", "worker-a").await?;
//! if outcome.chosen {
//!     println!("the job is ours");
//! }
//! assert_eq!(client.get("jobs/81/owner").await?, Some(outcome.value));
//!
//! let mut watch = client.watch("jobs/");
//! loop {
//!     for decision in watch.next().await?.decisions {
//!         println!("{:?} is {:?}", decision.instance, decision.value);
//!     }
//! }
//! # }
//! ```
//!
//! # Keys, locks and logs
//!
//! ```no_run
//! # async fn example(client: yolmt_client::Client) -> Result<(), yolmt_client::Error> {
//! let revision = client.put_key("config/mode", "fast").await?;
//! client.put_key("config/mode", "safe").if_revision(revision).await?;
//!
//! let guard = client.lock("billing").acquire().await?;
//! let append = client.append_log("invoices", ["invoice 7"]).fencing_token(guard.token());
//! tokio::select! {
//!     offset = append => println!("stored at {}", offset?),
//!     error = guard.lost() => return Err(error),
//! }
//! guard.release().await?;
//! # Ok(())
//! # }
//! ```
//!
//! A write to a key or a log carries a request id, so its retries are applied once. Members know
//! an id for a limited time, so such a write ends after [`Client::MAX_WRITE_TIMEOUT`] at the latest.
//!
//! # Failover
//!
//! The client repeats a call until its time-out passes:
//!
//! - Calls take turns among the endpoints that are not known to be bad.
//! - A call that fails moves to the next endpoint at once. After each round of endpoints, and
//!   after a member says that it is overloaded, the call backs off for a random, growing time.
//! - When a call has waited 250 ms, the client asks that member whether it is ready. If it is not,
//!   or does not answer in 750 ms, the call is also sent to the next endpoint and the first answer
//!   counts. All waiting calls share these probes, so a long wait on a sound member costs no more.
//! - A call that should not have to wait is also sent on after 2 s or a third of its time-out.
//! - These waits double with each copy of the call that is already in flight.
//! - A bad endpoint gets no calls while others work, until a probe finds it ready.
//! - When no other endpoint is left, the client opens new connections to the same address, up to
//!   four a second, and turns to the first that leads to another member which is ready. So one
//!   address of a load balancer is enough.
//! - A listing first looks for a member that is ready, for up to 3 s.
//!
//! # One cluster
//!
//! Before its first call, a client with several endpoints asks each which cluster it belongs to. It waits for
//! one answer, and up to 500 ms more for the others. Each call then names that cluster, and the
//! members of any other refuse it. Either way the error is [`Error::DifferentCluster`]. Only
//! [`Client::status`] is answered by any cluster.
//!
//! Calls need a Tokio runtime. Dropping a call's future cancels it, though a proposal that has
//! reached a member may still be decided.

mod address;
// Shared with the member, and no part of the API.
#[doc(hidden)]
pub mod backoff;
mod builder;
mod client;
mod cluster;
mod cluster_id;
mod decision;
mod dialer;
mod endpoint;
mod error;
mod failover;
mod key;
mod key_entry;
mod listing;
mod lock;
mod lock_grant;
mod log;
mod pool;
mod progress;
// Shared with the member, and no part of the API.
#[doc(hidden)]
pub mod resolver;
mod status;
mod stream;
mod stub;
mod tls;
mod ttl;
mod unique;
mod watch;
mod write;

pub use builder::Builder;
pub use bytes::Bytes;
pub use client::{Client, Outcome};
pub use decision::Decision;
pub use error::{ConfigError, Error};
pub use key::{DeleteKey, KeyChange, KeyWatch, KeyWatchBatch, PutKey};
pub use key_entry::KeyEntry;
pub use listing::{Decisions, Keys, Retirements};
pub use lock::{Lock, LockGuard, LockWatch};
pub use lock_grant::LockGrant;
pub use log::{AppendLog, LogBounds, LogEntry, LogReader};
pub use status::{MemberState, MemberStatus, Status};
pub use watch::{Watch, WatchBatch};

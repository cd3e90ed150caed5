//! The Rust client of yolmt, which decides one value for each name, for ever.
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
//! # Failover
//!
//! Every call is safe to repeat, so the client repeats it until its time-out passes:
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
//!
//! Calls need a Tokio runtime. Dropping a call's future cancels it, though a proposal that has
//! reached a member may still be decided.

// Shared with the member, and no part of the API.
#[doc(hidden)]
pub mod backoff;
mod builder;
mod client;
mod decision;
mod endpoint;
mod error;
mod failover;
mod listing;
// Shared with the member, and no part of the API.
#[doc(hidden)]
pub mod resolver;
mod status;
mod watch;

pub use builder::Builder;
pub use bytes::Bytes;
pub use client::{Client, Outcome};
pub use decision::Decision;
pub use error::{ConfigError, Error};
pub use listing::{Decisions, Retirements};
pub use status::{MemberState, MemberStatus, Status};
pub use watch::{Watch, WatchBatch};

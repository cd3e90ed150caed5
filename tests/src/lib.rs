//! The harness of the whole-system tests: clusters of real `yolmt` processes.
//!
//! ```no_run
//! # async fn example() {
//! use yolmt_tests::Cluster;
//!
//! let cluster = Cluster::builder(3).flag("--max-waiters", "10").start().await;
//! cluster.member(1).kill();
//! assert_eq!(cluster.member(2).propose("job/81", "worker-a").await, "worker-a");
//! cluster.member(1).start();
//! assert_eq!(cluster.member(1).await_decision("job/81").await, "worker-a");
//! # }
//! ```
//!
//! The binary is `$YOLMT_BIN`, or else the `yolmt` in the test's own target directory.
//! `cargo test` does not rebuild it: run `cargo build --workspace` first.
//!
//! Helpers panic where a test could only fail. A failing test prints the end of every
//! process's log, and no process outlives its test.

mod address;
mod balancer;
mod calls;
mod cli;
mod cluster;
mod deprecated;
mod fault;
mod files;
mod history;
mod linearizability;
mod member;
mod metrics;
mod name_service;
mod network;
mod pki;
mod process;
mod raw;
mod retrying;
mod rounds;
mod shim;
mod stalls;
mod wait;
mod workload;

pub use address::{Host, PortBlock};
pub use balancer::Balancer;
pub use calls::{Stub, assert_no_answer, channel, is_unavailable, proposal, stub, with_deadline};
pub use cli::{Cli, Output};
pub use cluster::{Builder, Cluster};
pub use deprecated::*;
pub use fault::Fault;
pub use files::{copy_directory, files_named, files_under};
pub use history::{History, Operation};
pub use linearizability::{
    KeyAnswer, KeyCall, KeyModel, LogAnswer, LogCall, LogModel, Recorder, Stored,
};
pub use member::Member;
pub use metrics::{Metrics, http_get};
pub use name_service::NameService;
pub use network::Network;
pub use pki::{Authority, Issued};
pub use process::{Process, binary, yolmt};
pub use raw::RawConnection;
pub use retrying::{RetryingClient, write_options};
pub use rounds::{Counter, FencedCounter, Register, Rounds, SharedLog};
pub use shim::Shim;
pub use stalls::{StallMeter, Stalls};
pub use wait::{PATIENCE, Probe, eventually, eventually_within, in_time};
pub use workload::{Checkpoint, Workload};

/// Asserts that a message contains each of `parts`.
#[track_caller]
pub fn assert_mentions(message: &str, parts: &[&str]) {
    // Seen with `--nocapture`, which makes the wording of all errors easy to review.
    println!("{message}");
    for part in parts {
        assert!(message.contains(part), "{part:?} is missing from {message:?}");
    }
}

/// Whether long tests run at full size (`YOLMT_SOAK=1`).
pub fn soak() -> bool {
    std::env::var("YOLMT_SOAK").is_ok_and(|value| value == "1")
}

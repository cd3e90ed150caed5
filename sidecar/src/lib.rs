//! The yolmt sidecar and its command line.

pub mod access;
pub mod api;
pub mod cli;
mod clock;
mod deprecated;
pub mod engine;
pub mod gate;
mod inbox;
mod local_member;
mod log_throttle;
pub mod metrics;
pub mod peer;
pub mod remote;
pub mod serve;
pub mod storage;

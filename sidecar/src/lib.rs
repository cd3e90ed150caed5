//! The yolmt sidecar and its command line.

pub mod cli;

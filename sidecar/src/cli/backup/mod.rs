//! `yolmt export` and `yolmt import`, and the JSON Lines file between them.

pub mod export;
pub mod import;

mod chain_lines;
mod counts;
mod dialer;
mod export_log;
mod framing;
mod lines;
mod log_order;
mod members;
mod newest_states;
mod record;
mod report;
mod restore;
mod retired;
mod source;

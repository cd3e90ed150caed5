//! `yolmt export` and `yolmt import`, and the JSON Lines file between them.

pub mod export;
pub mod import;

mod framing;
mod lines;
mod record;
mod retired;
mod source;

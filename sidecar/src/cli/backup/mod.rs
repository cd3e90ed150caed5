//! `yolmt export` and `yolmt import`, and the JSON Lines file between them.

pub mod export;
pub mod import;

mod lines;
mod record;
mod retired;
mod source;

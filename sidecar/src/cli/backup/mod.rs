//! `yolmt export` and `yolmt import`, and the JSON Lines file between them.

pub mod export;
pub mod import;

mod chain_lines;
mod counts;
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

fn no_temporary_file() -> String {
    let directory = std::env::temp_dir();
    format!("cannot write in {}; set TMPDIR to a writable directory", directory.display())
}

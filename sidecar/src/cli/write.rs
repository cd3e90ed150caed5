//! What writes to keys and logs share: their options, and how their outcome is reported.

use std::{process::ExitCode, time::Duration};

use serde::Serialize;
use yolmt_client::Error;

use super::{exit, output::Format, terminal::note};
use crate::serve::units;

#[derive(Clone, Copy, clap::Args)]
pub struct Fencing {
    /// A lock's token; exit with 7 if a write with a higher one came first
    #[arg(long, value_name = "TOKEN", default_value_t = 0, hide_default_value = true)]
    pub fencing_token: u64,
}

/// What became of a write that got an answer.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Applied,
    Mismatch,
    Fenced,
}

impl Outcome {
    /// Fails if the write got no such answer.
    pub fn of<T>(result: &Result<T, Error>) -> Result<Self, Error> {
        match result {
            Ok(_) => Ok(Self::Applied),
            Err(Error::RevisionMismatch(_) | Error::OffsetMismatch(_)) => Ok(Self::Mismatch),
            Err(Error::Fenced) => Ok(Self::Fenced),
            Err(error) => Err(error.clone()),
        }
    }
}

/// The exit code of a write that got an answer. Without JSON, it also says why nothing changed.
pub fn conclude<T>(format: Format, result: &Result<T, Error>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    if !format.json {
        note(error);
    }
    exit::code_of(error).into()
}

/// Parses the TTL of a key or a lock.
pub fn parse_ttl(text: &str, shortest: Duration) -> Result<Duration, String> {
    let range = shortest..=Duration::from_secs(49 * 24 * 3600);
    let ttl = Some(units::any_duration(text)?).filter(|ttl| range.contains(ttl));
    ttl.ok_or_else(|| format!("it must be from {shortest:?} to 49 days"))
}

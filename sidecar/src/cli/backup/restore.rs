//! Imports keys, locks and logs. It overwrites nothing.

use std::collections::BTreeSet;

use anyhow::Context;
use bytes::Bytes;
use tokio::task::JoinSet;
use tonic::{Code, Status};
use yolmt_core::{
    chain::Kind,
    limits::{MAX_APPEND_ENTRIES, MAX_VALUE_BYTES},
};
use yolmt_proto::{
    backup::{RestoreOutcome, State},
    v1::WriteOutcome,
};

use super::{
    members::{Members, explain},
    record::{Record, Records},
    report::{Fate, Report},
};

pub const MAX_CALLS_IN_FLIGHT: usize = 256;

/// No further call starts once the values of those in flight pass this.
const BYTES_IN_FLIGHT: usize = 4 << 20;

/// A key, a lock, or a log with as many of its entries as fit one append.
struct Part {
    line: u64,
    kind: Kind,
    state: State,
    /// What became of the log's earlier parts, unless this is its first.
    fate: Option<Fate>,
    /// The offset of the first of `entries`.
    offset: u64,
    entries: Vec<Bytes>,
    size_bytes: usize,
}

pub struct Restore<'a> {
    members: Members,
    report: &'a mut Report,
    max_calls: usize,
    calls: JoinSet<(Part, Result<Fate, Status>)>,
    /// What the calls are for. Two lines for one name are applied in the order of the file.
    names: BTreeSet<(Kind, String)>,
    size_bytes: usize,
}

impl<'a> Restore<'a> {
    pub fn new(members: Members, report: &'a mut Report, max_calls: usize) -> Self {
        let (calls, names) = Default::default();
        Self { members, report, max_calls, calls, names, size_bytes: 0 }
    }

    /// Each log's entries must follow its line, in order.
    pub async fn run(mut self, mut records: Records<'_>, token_margin: u64) -> anyhow::Result<()> {
        let mut current = None::<Part>;
        while let Some((line, record)) = records.next()? {
            match (record, &mut current) {
                (Record::State(kind, mut state), _) => {
                    if kind == Kind::Lock {
                        state.token = state.token.saturating_add(token_margin);
                    }
                    if let Some(whole) = current.replace(Part::new(line, kind, state)) {
                        self.start(whole).await?;
                    }
                }
                (Record::Entry { value, .. }, Some(part)) => {
                    if part.entries.len() == MAX_APPEND_ENTRIES
                        || part.size_bytes + value.len() > MAX_VALUE_BYTES
                    {
                        self.flush(part).await?;
                    }
                    part.size_bytes += value.len();
                    part.entries.push(value);
                }
                _ => {}
            }
        }
        if let Some(last) = current {
            self.start(last).await?;
        }
        while self.finish_one().await? {}
        Ok(())
    }

    /// Appends the entries that a long log has so far, and leaves `part` ready for more.
    async fn flush(&mut self, part: &mut Part) -> anyhow::Result<()> {
        self.make_room(part).await?;
        let fate = part.restore(&self.members).await;
        part.fate = Some(fate.map_err(explain).with_context(|| format!("line {}", part.line))?);
        self.report.log_entries(part.entries.len());
        part.offset += part.entries.len() as u64;
        (part.entries, part.size_bytes) = (Vec::new(), 0);
        Ok(())
    }

    async fn start(&mut self, part: Part) -> anyhow::Result<()> {
        self.make_room(&part).await?;
        self.names.insert(part.name());
        self.size_bytes += part.size_bytes;
        let members = self.members.clone();
        self.calls.spawn(async move {
            let fate = part.restore(&members).await;
            (part, fate)
        });
        Ok(())
    }

    async fn make_room(&mut self, part: &Part) -> anyhow::Result<()> {
        let name = part.name();
        while self.calls.len() >= self.max_calls
            || self.size_bytes >= BYTES_IN_FLIGHT
            || self.names.contains(&name)
        {
            self.finish_one().await?;
        }
        Ok(())
    }

    /// Returns false if no call is in flight.
    async fn finish_one(&mut self) -> anyhow::Result<bool> {
        let Some((part, fate)) = self.calls.join_next().await.transpose()? else {
            return Ok(false);
        };
        let fate = fate.map_err(explain).with_context(|| format!("line {}", part.line))?;
        self.names.remove(&part.name());
        self.size_bytes -= part.size_bytes;
        self.report.log_entries(part.entries.len());
        self.report.record(part.line, Some(part.kind), &part.state.name, fate)?;
        Ok(true)
    }
}

impl Part {
    fn new(line: u64, kind: Kind, state: State) -> Self {
        let (offset, size_bytes) = (state.first_offset, state.value.as_ref().map_or(0, Bytes::len));
        Self { line, kind, state, fate: None, offset, entries: Vec::new(), size_bytes }
    }

    fn name(&self) -> (Kind, String) {
        (self.kind, self.state.name.clone())
    }

    async fn restore(&self, members: &Members) -> Result<Fate, Status> {
        let fate = match self.fate {
            Some(fate) => fate,
            None => match members.restore_state(self.kind, self.state.clone()).await? {
                RestoreOutcome::InPlace => Fate::InPlace,
                RestoreOutcome::Retired => Fate::Retired,
                RestoreOutcome::Conflict | RestoreOutcome::Unspecified => Fate::Conflict,
            },
        };
        if fate != Fate::InPlace {
            return Ok(fate);
        }
        match self.append(members).await {
            Err(status) if status.code() == Code::FailedPrecondition => Ok(Fate::Retired),
            // Another client has trimmed the entries that were to be compared.
            Err(status) if status.code() == Code::OutOfRange => Ok(Fate::Conflict),
            fate => fate,
        }
    }

    /// Compares the entries that the log already has, and appends the others.
    async fn append(&self, members: &Members) -> Result<Fate, Status> {
        let (log, mut offset, mut entries) = (&self.state.name, self.offset, &self.entries[..]);
        while !entries.is_empty() {
            let response = members.append_at(log, offset, entries).await?;
            if response.outcome() == WriteOutcome::Applied {
                break;
            }
            loop {
                let held = members.read_log(log, offset).await?;
                let count = held.len().min(entries.len());
                if count == 0 || held[..count] != entries[..count] {
                    return Ok(Fate::Conflict);
                }
                (offset, entries) = (offset + count as u64, &entries[count..]);
                if entries.is_empty() || offset >= response.offset {
                    break;
                }
            }
        }
        Ok(Fate::InPlace)
    }
}

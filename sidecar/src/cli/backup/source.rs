//! What one member holds, in name order, whether it is running or stopped.

use std::{collections::VecDeque, fs::File, path::Path};

use anyhow::{Context, anyhow, ensure};
use bytes::Bytes;
use nix::{
    fcntl::{FcntlArg, fcntl},
    libc,
};
use tonic::{Code, Status};
use yolmt_client::{Client, Decisions};
use yolmt_core::{Name, chain::Kind};
use yolmt_proto::backup::State;

use super::{
    members::{Members, explain},
    retired::Retired,
};
use crate::{
    api::backup_state,
    cli::{
        status::describe_failure,
        terminal::{Escaped, note},
    },
    storage::{self, LogRead, Losses, Reader, StorageError},
};

const PAGE_COUNT: u32 = 10_000;
const PAGE_BYTES: usize = 1 << 20;

pub struct Source {
    /// Its address or directory.
    pub label: String,
    origin: Origin,
    page: VecDeque<(String, Bytes)>,
    more: bool,
}

enum Origin {
    Running { client: Client, member: Members, pages: Decisions },
    Stopped { reader: Reader, after: Option<String> },
}

impl Source {
    /// `client` must call `address` only.
    pub fn running(address: &str, client: Client) -> Self {
        let (member, pages) = (Members(client.clone()), client.list("").page_size(PAGE_COUNT));
        Self::new(address.into(), Origin::Running { client, member, pages })
    }

    pub fn stopped(directory: &Path) -> anyhow::Result<Self> {
        Self::open(directory, Reader::open_stopped)
    }

    /// Says on standard error what it could not read.
    pub fn salvaged(directory: &Path) -> anyhow::Result<Self> {
        Self::open(directory, |directory| {
            let (reader, losses) = storage::salvage(directory)?;
            report(directory, &losses);
            Ok(reader)
        })
    }

    fn open(
        directory: &Path,
        open: impl FnOnce(&Path) -> Result<Reader, StorageError>,
    ) -> anyhow::Result<Self> {
        let label = directory.display().to_string();
        ensure!(!is_in_use(directory), "a running member has {label}; stop it, or use --endpoints");
        let reader = open(directory).map_err(|error| anyhow!("cannot export {label}: {error}"))?;
        Ok(Self::new(label, Origin::Stopped { reader, after: None }))
    }

    fn new(label: String, origin: Origin) -> Self {
        Self { label, origin, page: VecDeque::new(), more: true }
    }

    /// The next decision. It is `None` only at the end, provided that [`fill`](Self::fill) came
    /// after the last [`pop`](Self::pop).
    pub fn head(&self) -> Option<&(String, Bytes)> {
        self.page.front()
    }

    pub fn pop(&mut self) -> Option<(String, Bytes)> {
        self.page.pop_front()
    }

    pub async fn fill(&mut self) -> anyhow::Result<()> {
        while self.page.is_empty() && self.more {
            match &mut self.origin {
                Origin::Running { pages, .. } => {
                    let page = pages.next().await;
                    let page = page.map_err(|it| anyhow!(describe_failure(&self.label, &it)))?;
                    self.more = page.is_some();
                    self.page.extend(page.into_iter().flatten().map(|it| (it.instance, it.value)));
                }
                Origin::Stopped { reader, after } => {
                    let page = reader
                        .decisions("", after.as_deref(), PAGE_COUNT as usize, PAGE_BYTES)
                        .with_context(|| self.label.clone())?;
                    self.more = page.more;
                    self.page
                        .extend(page.items.into_iter().map(|it| (it.name.to_string(), it.value)));
                    *after = self.page.back().map(|(name, _)| name.clone());
                }
            }
        }
        Ok(())
    }

    pub fn is_running(&self) -> bool {
        matches!(self.origin, Origin::Running { .. })
    }

    /// A page of keys, locks or logs, and the next one's token. The first one's token is empty.
    pub async fn states(
        &self,
        kind: Kind,
        token: String,
    ) -> anyhow::Result<(Vec<State>, Option<String>)> {
        let is_first = token.is_empty();
        match &self.origin {
            Origin::Running { member, .. } => {
                match member.list_states(kind, PAGE_COUNT, token).await {
                    Ok(page) => {
                        Ok((page.states, Some(page.next_page_token).filter(|it| !it.is_empty())))
                    }
                    // A member whose release lacks them holds none.
                    Err(status) if status.code() == Code::Unimplemented && is_first => {
                        Ok((Vec::new(), None))
                    }
                    Err(status) => Err(self.failure(status)),
                }
            }
            Origin::Stopped { reader, .. } => {
                let after = (!is_first).then_some(&*token);
                let page = reader
                    .heads(kind, "", after, PAGE_COUNT as usize, PAGE_BYTES)
                    .with_context(|| self.label.clone())?;
                let last = page.items.last().filter(|_| page.more);
                let token = last.map(|last| last.chain.name().to_string());
                Ok((page.items.into_iter().filter_map(backup_state).collect(), token))
            }
        }
    }

    /// What the member holds of a log at `offset`, unless it has retired the log meanwhile.
    pub async fn log_entries(&self, log: &str, offset: u64) -> anyhow::Result<Option<LogRead>> {
        match &self.origin {
            Origin::Running { member, .. } => match member.list_entries(log, offset).await {
                Ok(page) => Ok(Some(
                    page.first_offset.map_or(LogRead::Entries(page.entries), LogRead::Trimmed),
                )),
                Err(status) if status.code() == Code::FailedPrecondition => Ok(None),
                Err(status) => Err(self.failure(status)),
            },
            Origin::Stopped { reader, .. } => {
                let page = reader.log_entries(&Name::new(log)?, offset, PAGE_BYTES);
                Ok(Some(page.with_context(|| self.label.clone())?))
            }
        }
    }

    fn failure(&self, status: Status) -> anyhow::Error {
        anyhow!("{}: {}", self.label, explain(status))
    }

    pub async fn add_retirements(&self, retired: &mut Retired) -> anyhow::Result<()> {
        match &self.origin {
            Origin::Running { client, .. } => {
                let mut pages = client.list_retirements().page_size(PAGE_COUNT);
                let failure = |error| anyhow!(describe_failure(&self.label, &error));
                while let Some(page) = pages.next().await.map_err(failure)? {
                    retired.extend(page);
                }
            }
            Origin::Stopped { reader, .. } => {
                let (mut after, mut more) = (None, true);
                while more {
                    let page = reader
                        .retirements(after.as_deref(), PAGE_COUNT as usize, PAGE_BYTES)
                        .with_context(|| self.label.clone())?;
                    (after, more) = (page.items.last().cloned(), page.more);
                    retired.extend(page.items.iter().map(|prefix| prefix.to_string()));
                }
            }
        }
        Ok(())
    }
}

fn report(directory: &Path, losses: &Losses) {
    let Losses { damage, names, chains, at_least, at_most, may_lack_newest } = losses;
    let warn = |text: &str| note(format_args!("warning: {}: {text}", directory.display()));
    damage.iter().for_each(|damage| warn(damage));
    for name in names {
        warn(&format!("lost the decision of {}", Escaped(name.as_bytes())));
    }
    for chain in chains {
        let (kind, name) = (chain.kind().as_str(), Escaped(chain.name().as_bytes()));
        warn(&format!("lost the newest state of the {kind} {name}"));
    }
    if at_least < at_most {
        let doubt = "some of those may have been retired or replaced";
        warn(&format!("lost {at_least} to {at_most} records; {doubt}"));
    } else if *at_most > 0 {
        warn(&format!("lost {at_most} of its records"));
    }
    if *may_lack_newest {
        warn("its newest writes may be lost, and nothing says how many records those held");
    } else if *at_most == 0 {
        note(format_args!("{}: no record is known to be lost", directory.display()));
    }
}

/// RocksDB lets a reader in beside a writer, but may then silently miss what the writer moves.
fn is_in_use(directory: &Path) -> bool {
    let Ok(file) = File::open(directory.join("LOCK")) else { return false };
    let (l_type, l_whence) = (libc::F_RDLCK as _, libc::SEEK_SET as _);
    let mut lock = libc::flock { l_type, l_whence, l_start: 0, l_len: 0, l_pid: 0 };
    fcntl(&file, FcntlArg::F_GETLK(&mut lock)).is_ok()
        && lock.l_type != libc::F_UNLCK as libc::c_short
}

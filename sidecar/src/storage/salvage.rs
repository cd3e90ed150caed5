//! Reads what is left in a damaged directory.
//!
//! A decision, a version or a retirement never changes, so any intact copy of one is true, in
//! whatever file it lies. That needs neither the manifest nor the index. The entries are gathered
//! in a temporary database, which sorts them and finds each chain's head.

use std::{
    collections::{BTreeSet, HashSet},
    fs,
    ops::Range,
    path::Path,
    sync::Arc,
};

use yolmt_core::{
    Batch, EntryPayload, HardState, LogEntry, MemberSet, Name, Retired,
    chain::{Chain, Version},
    codec::{CHAINS_FORMAT_VERSION, FORMAT_VERSION},
};

use super::{
    DirectoryOwner, FAMILIES, FORMAT_KEY, HARD_STATE_KEY, LOG, NAMES, RETIRED, Reader,
    StorageError, Store, chains,
    files::{self, Listing, batch, log, table::Table},
    name_from_key, number_from_key,
};

/// Entries are stored whenever this much has been found.
const BATCH_BYTES: usize = 4 << 20;

/// The most damaged places, and the most lost names and chains, that a report lists.
const MAX_LISTED: usize = 1000;

/// What a salvage could not read.
#[derive(Debug, Default)]
pub(crate) struct Losses {
    /// What is wrong with the files, a phrase each.
    pub damage: Vec<String>,
    /// Decisions that the index names, and that are neither found nor retired.
    pub names: Vec<Name>,
    /// Keys, locks and logs whose head in the index is newer than any version that was found.
    pub chains: BTreeSet<Chain>,
    /// How many entries are sure to be missing, among the writes that are known of.
    pub at_least: u64,
    /// How many may be. A gap in the log before its last sweep may hold only what was swept.
    pub at_most: u64,
    /// Whether there may have been writes after those that are known of.
    pub may_lack_newest: bool,
}

impl Losses {
    fn note(&mut self, damage: String) {
        if self.damage.len() < MAX_LISTED {
            self.damage.push(damage);
        }
    }
}

/// Reads a stopped member's directory, and changes nothing in it.
pub(crate) fn salvage(directory: &Path) -> Result<(Reader, Losses), StorageError> {
    let listing = Listing::read(directory).map_err(StorageError::io)?;
    if listing.logs.is_empty() && listing.tables.is_empty() {
        return Err(StorageError::NotOurs);
    }
    let mut losses = Losses { may_lack_newest: listing.logs.is_empty(), ..Losses::default() };
    match Reader::open_stopped(directory) {
        Ok(_) => {}
        Err(error @ StorageError::UnknownFormat(_)) => return Err(error),
        Err(StorageError::Corrupt(cause) | StorageError::Io(cause)) => {
            losses.note(format!("it does not open ({cause})"));
        }
        Err(_) => losses.note("its CURRENT or MANIFEST file is missing or damaged".into()),
    }
    let (hard_state, mut retired) = read_hard_state_and_retirements(&listing, &mut losses)?;
    let (durable_position, last_retirement) = hard_state
        .as_ref()
        .map_or((0, 0), |hard_state| (hard_state.log_head, hard_state.last_retirement));
    losses.may_lack_newest |= hard_state.is_none();

    let mut rescued = Rescued::new()?;
    // How many positions were found up to the last retirement, and after it.
    let (mut earlier, mut later) = (0, 0);
    let mut retirements = HashSet::new();
    each_put(&listing, &mut Losses::default(), |family, key, value| {
        for LogEntry { position, fact: payload, .. } in log_chunk(family, key, value) {
            let is_new = match payload {
                EntryPayload::Retirement(prefix) => {
                    retired.insert(prefix, 0);
                    retirements.insert(position)
                }
                EntryPayload::Decision { name, value } => rescued.add_decision(name, value)?,
            };
            let count = if position <= last_retirement { &mut earlier } else { &mut later };
            *count += u64::from(is_new && position <= durable_position);
        }
        Ok(())
    })?;
    for prefix in retired.prefixes() {
        rescued.add(EntryPayload::Retirement(prefix.clone()))?;
    }
    let reader = rescued.finish()?;

    name_losses(&listing, &reader, &mut losses)?;
    let missing_later = (durable_position - last_retirement).saturating_sub(later);
    losses.at_least = missing_later.max((losses.names.len() + losses.chains.len()) as u64);
    // Without damage, the earlier gaps are those of sweeps.
    let missing_earlier = last_retirement.saturating_sub(earlier);
    let unexplained = if losses.damage.is_empty() { 0 } else { missing_earlier };
    losses.at_most = losses.at_least.max(missing_later + unexplained);
    Ok((reader, losses))
}

/// Compares what is left of the index with what has been `rescued`.
fn name_losses(
    listing: &Listing,
    rescued: &Reader,
    losses: &mut Losses,
) -> Result<(), StorageError> {
    each_put(listing, &mut Losses::default(), |family, key, value| {
        if family != Some(NAMES) {
            return Ok(());
        }
        if let Some((chain, number)) = chains::indexed_version(key, value) {
            if losses.chains.len() < MAX_LISTED
                && rescued.retired_prefix_of(chain.name()).is_none()
                && rescued.0.head_number(&chain)? < number
            {
                losses.chains.insert(chain);
            }
        } else if losses.names.len() < MAX_LISTED
            && let Ok(name) = name_from_key(key)
            && rescued.retired_prefix_of(&name).is_none()
            && rescued.0.locate(&name)?.is_none()
            && let Err(at) = losses.names.binary_search(&name)
        {
            losses.names.insert(at, name);
        }
        Ok(())
    })
}

/// Finds the newest hard state and the list of retired prefixes, and notes all damage on the way.
fn read_hard_state_and_retirements(
    listing: &Listing,
    losses: &mut Losses,
) -> Result<(Option<HardState>, Retired), StorageError> {
    let (mut newest, mut retired) = (None::<HardState>, Retired::default());
    each_put(listing, losses, |family, key, value| {
        if family == Some(RETIRED) {
            if let Ok(prefix) = name_from_key(key) {
                retired.insert(prefix, 0);
            }
        } else if family == Some(FAMILIES[0]) && key == HARD_STATE_KEY {
            let hard_states = newest.take().into_iter().chain(HardState::decode(value).ok());
            newest = hard_states.max_by_key(|hard_state| hard_state.log_head);
        } else if family == Some(FAMILIES[0])
            && key == FORMAT_KEY
            && let Ok(version) = value.try_into().map(u32::from_be_bytes)
            && ![FORMAT_VERSION, CHAINS_FORMAT_VERSION].contains(&version)
        {
            return Err(StorageError::UnknownFormat(version));
        }
        Ok(())
    })?;
    Ok((newest, retired))
}

/// The entries of a chunk of the log. In a table of unknown family, a chunk is told by its form.
fn log_chunk(family: Option<&str>, key: &[u8], value: &[u8]) -> Vec<LogEntry> {
    let key = number_from_key(key).ok().filter(|_| family.is_none_or(|family| family == LOG));
    let Some(key) = key else { return Vec::new() };
    let entries = LogEntry::decode_all(value).ok();
    entries.filter(|it| it.iter().all(|entry| entry.position <= key)).unwrap_or_default()
}

/// Hands `visit` the family, key and value of all that is intact, old versions included.
fn each_put(
    listing: &Listing,
    losses: &mut Losses,
    mut visit: impl FnMut(Option<&str>, &[u8], &[u8]) -> Result<(), StorageError>,
) -> Result<(), StorageError> {
    for path in listing.tables.iter().chain(&listing.logs) {
        let (name, is_log) = (files::name(path), listing.logs.contains(path));
        let damaged =
            |Range { start, end }| format!("{name} is damaged from byte {start} to {end}");
        let file = match fs::read(path) {
            Ok(file) => file,
            Err(error) => {
                losses.note(format!("{name} cannot be read ({error})"));
                losses.may_lack_newest = true;
                continue;
            }
        };
        if is_log {
            for record in log::records(&file) {
                // A later write's hard state tells how long the log was.
                losses.may_lack_newest |= record.fault.is_some();
                if record.fault.is_some() {
                    losses.note(damaged(record.range));
                    continue;
                }
                for put in batch::puts(&record.bytes) {
                    losses.may_lack_newest &=
                        put.key != HARD_STATE_KEY || put.family != FAMILIES[0];
                    visit(Some(put.family), put.key, put.value)?;
                }
            }
            continue;
        }
        let (table, mut result) = (Table::new(&file), Ok(()));
        let gaps = table.read(|key, value| {
            if result.is_ok() {
                result = visit(table.family, key, value);
            }
        });
        result?;
        // Such damage may have taken the newest hard state.
        losses.may_lack_newest |=
            !gaps.is_empty() && table.family.is_none_or(|it| it == FAMILIES[0]);
        match table.family {
            Some(_) => gaps.into_iter().for_each(|gap| losses.note(damaged(gap))),
            None => losses.note(format!("the end of {name} is damaged or missing")),
        }
    }
    Ok(())
}

/// The temporary database.
struct Rescued {
    store: Store,
    batch: Batch,
    batch_names: HashSet<Name>,
    batch_bytes: usize,
}

impl Rescued {
    fn new() -> Result<Self, StorageError> {
        let scratch = super::scratch_directory()?;
        let owner = DirectoryOwner { cluster: "salvage".into(), member: 1, member_count: 1 };
        let mut store = Store::open(scratch.path(), &owner)?;
        Arc::get_mut(&mut store.0).expect("it has no readers yet").scratch = Some(scratch);
        let (open, closed, log) = Default::default();
        let batch = Batch { ledger: store.hard_state()?, open, closed, log };
        Ok(Self { store, batch, batch_names: HashSet::new(), batch_bytes: 0 })
    }

    /// Returns whether the decision is new. A version that cannot be read is left out, as lost.
    fn add_decision(&mut self, name: Name, value: bytes::Bytes) -> Result<bool, StorageError> {
        let is_wanted = match name.version() {
            None => self.store.0.locate(&name)?.is_none(),
            Some((chain, number)) => {
                Version::from_value(&value).is_ok() && !self.store.0.has_version(chain, number)?
            }
        };
        let is_new = is_wanted && self.batch_names.insert(name.clone());
        if is_new {
            self.add(EntryPayload::Decision { name, value })?;
        }
        Ok(is_new)
    }

    fn add(&mut self, payload: EntryPayload) -> Result<(), StorageError> {
        self.batch_bytes += payload.size_bytes();
        self.batch.ledger.log_head += 1;
        let position = self.batch.ledger.log_head;
        self.batch.log.push(LogEntry { position, holders: MemberSet::EMPTY, fact: payload });
        if self.batch_bytes >= BATCH_BYTES { self.write() } else { Ok(()) }
    }

    fn write(&mut self) -> Result<(), StorageError> {
        self.store
            .write(&self.batch)
            .map_err(|error| StorageError::Io(format!("the temporary copy in $TMPDIR {error}")))?;
        self.batch.log.clear();
        self.batch_names.clear();
        self.batch_bytes = 0;
        Ok(())
    }

    fn finish(mut self) -> Result<Reader, StorageError> {
        self.write()?;
        Ok(self.store.reader())
    }
}

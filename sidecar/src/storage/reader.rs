//! Reading decisions, by name or in the order of the log.

use std::{path::Path, sync::Arc};

use bytes::Bytes;
use yolmt_core::{
    EntryPayload, LogEntry, LogPage, LogReadError, Name, StoredLog, WriteHistory,
    chain::{Chain, Expiring},
};

use super::{
    Database, FORMAT_KEY, LOG, NAMES, StorageError, TornTails, location::Location, name_from_key,
    options, scratch_directory,
};

/// A decision and its place in this member's log.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Stored {
    /// Its position in the log.
    pub position: u64,
    /// The instance.
    pub name: Name,
    /// The decision.
    pub value: Bytes,
}

/// A part of a listing.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Page<T> {
    /// In byte order of their names.
    pub items: Vec<T>,
    /// Whether others follow.
    pub more: bool,
}

/// A reading end of a data directory. Its calls block, and its listings show no retired name.
#[derive(Clone)]
pub struct Reader(pub(super) Arc<Database>);

impl Reader {
    /// Opens a stopped member's directory, and changes nothing in it.
    pub fn open_stopped(data_dir: &Path) -> Result<Self, StorageError> {
        let tails = TornTails::find(data_dir)?;
        let scratch = (!tails.is_empty()).then(scratch_directory).transpose()?;
        let db = match &scratch {
            Some(scratch) => tails.open_copy(scratch.path())?,
            None => options::open(data_dir, options::Access::ReadOnly)?,
        };
        let database = Database { scratch, ..Database::load(data_dir, db)? };
        database.db.get(FORMAT_KEY)?.ok_or(StorageError::NotOurs)?;
        Ok(Self(Arc::new(database)))
    }

    /// Whether `name` is sure to have no decision. This one never waits for the disk.
    pub fn rules_out(&self, name: &Name) -> bool {
        self.0.rules_out(name)
    }

    /// A running member's writes, up to one that holds all that has been read. It never waits for
    /// the disk.
    pub(crate) fn write_history(&self) -> WriteHistory {
        self.0.write_history.read().clone()
    }

    /// The retired prefix that covers `name`.
    pub fn retired_prefix_of(&self, name: &str) -> Option<Name> {
        self.0.retired.read().covering(name).map(|(prefix, _)| prefix.clone())
    }

    /// The decisions under `prefix` whose names come after `after`, until they number `max_count`
    /// or pass `max_bytes`.
    pub fn decisions(
        &self,
        prefix: &str,
        after: Option<&str>,
        max_count: usize,
        max_bytes: usize,
    ) -> Result<Page<Stored>, StorageError> {
        let is_wanted = |name: &str| name.starts_with(prefix) && Some(name) > after;
        let mut unindexed = self.0.unindexed(is_wanted).into_iter().peekable();
        let mut cursor =
            self.0.db.raw_iterator_cf_opt(self.0.family(NAMES), options::scan_under(prefix));
        let following = after.map(|after| [after.as_bytes(), &[0]].concat());
        cursor.seek(following.unwrap_or_default().max(prefix.into()));
        let (mut page, mut size_bytes) = (Page { items: Vec::new(), more: false }, 0);
        loop {
            let is_next = |(name, _): &(Name, Location)| {
                cursor.key().is_none_or(|key| name.as_bytes() <= key)
            };
            let (name, location) = match (unindexed.next_if(is_next), cursor.item()) {
                (Some(next), _) => next,
                (None, Some((key, location))) => (name_from_key(key)?, Location::decode(location)?),
                (None, None) => break,
            };
            if cursor.key() == Some(name.as_bytes()) {
                cursor.next();
            }
            // The value is read first: once it has been swept, the retirement is sure to show.
            let value = self.value_at(location, &name)?;
            if let Some(retired) = self.retired_prefix_of(&name) {
                while unindexed.next_if(|(name, _)| name.starts_with(&*retired)).is_some() {}
                cursor.seek(options::end_of(&retired));
                continue;
            }
            if page.items.len() >= max_count || size_bytes >= max_bytes {
                page.more = true;
                break;
            }
            let value = value.ok_or_else(missing_decision)?;
            size_bytes += name.len() + value.len();
            page.items.push(Stored { position: location.position, name, value });
        }
        cursor.status()?;
        Ok(page)
    }

    /// The retired prefixes that come after `after`, until they number `max_count` or pass
    /// `max_bytes`.
    pub fn retirements(
        &self,
        after: Option<&str>,
        max_count: usize,
        max_bytes: usize,
    ) -> Result<Page<Name>, StorageError> {
        let retired = self.0.retired.read();
        let mut prefixes =
            retired.prefixes().skip_while(|prefix| Some(prefix.as_str()) <= after).peekable();
        let (mut items, mut size_bytes) = (Vec::new(), 0);
        while let Some(prefix) =
            prefixes.next_if(|_| items.len() < max_count && size_bytes < max_bytes)
        {
            size_bytes += prefix.len();
            items.push(prefix.clone());
        }
        Ok(Page { items, more: prefixes.peek().is_some() })
    }

    /// The log entries in `after + 1 ..= upto`, until they pass `max_bytes`. The versions of keys,
    /// locks and logs are left out.
    pub fn log(&self, after: u64, upto: u64, max_bytes: usize) -> Result<LogPage, StorageError> {
        let mut page = self.whole_log(after, upto, max_bytes)?;
        let retired = self.0.retired.read();
        page.entries.retain(|entry| match &entry.fact {
            EntryPayload::Decision { name, .. } => {
                name.version().is_none() && retired.covering(name).is_none()
            }
            EntryPayload::Retirement(_) => true,
        });
        Ok(page)
    }

    /// Like [`Self::log`], with the versions, and the retired decisions that have not been swept.
    pub(super) fn whole_log(
        &self,
        after: u64,
        upto: u64,
        max_bytes: usize,
    ) -> Result<LogPage, StorageError> {
        let mut cursor = self.0.db.raw_iterator_cf_opt(self.0.family(LOG), options::scan());
        cursor.seek(after.saturating_add(1).to_be_bytes());
        let (mut failure, mut is_first) = (None, true);
        let chunks = std::iter::from_fn(|| {
            if !std::mem::take(&mut is_first) {
                cursor.next();
            }
            LogEntry::decode_all(cursor.value()?).map_err(|error| failure = Some(error)).ok()
        });
        let page = LogPage::collect(
            chunks.flatten().filter(|entry| entry.position > after),
            upto,
            max_bytes,
        );
        cursor.status()?;
        failure.map_or(Ok(page), |error| Err(StorageError::corrupt("log chunk", error)))
    }

    fn decision(&self, name: &Name) -> Result<Option<Bytes>, StorageError> {
        if let Some((chain, number)) = name.version() {
            return self.version_value(chain, number);
        }
        let Some(location) = self.0.locate(name)? else { return Ok(None) };
        self.value_at(location, name)?.ok_or_else(missing_decision).map(Some)
    }

    fn value_at(&self, location: Location, name: &Name) -> Result<Option<Bytes>, StorageError> {
        let Database { db, read_options, .. } = &*self.0;
        let Some(chunk) =
            db.get_pinned_cf_opt(self.0.family(LOG), location.chunk_key(), read_options)?
        else {
            return Ok(None);
        };
        let value = LogEntry::find_decision(&chunk, name)
            .map_err(|error| StorageError::corrupt("log chunk", error))?;
        Ok(value.map(Bytes::copy_from_slice))
    }

    fn log_read_error(&self, error: StorageError) -> LogReadError {
        LogReadError(format!("data directory {} {error}", self.0.path.display()))
    }
}

fn missing_decision() -> StorageError {
    StorageError::corrupt("index entry", "its decision is not in the log")
}

impl StoredLog for Reader {
    fn decision(&self, name: &Name) -> Result<Option<Bytes>, LogReadError> {
        Reader::decision(self, name).map_err(|error| self.log_read_error(error))
    }

    fn log(&self, after: u64, upto: u64, max_bytes: usize) -> Result<LogPage, LogReadError> {
        self.whole_log(after, upto, max_bytes).map_err(|error| self.log_read_error(error))
    }

    fn head(&self, chain: &Chain) -> Result<Option<LogEntry>, LogReadError> {
        self.head_entry(chain).map_err(|error| self.log_read_error(error))
    }

    fn chains(&self) -> Result<Option<Vec<Expiring>>, LogReadError> {
        let expiring = self.0.chains.is_in_use().then(|| self.expiring()).transpose();
        expiring.map_err(|error| self.log_read_error(error))
    }
}

//! How RocksDB is set up. Its memory is fixed here, whatever the number of decisions.

use std::{fs, path::Path};

use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, ColumnFamilyDescriptor, DB, DBCompactionStyle,
    DBCompressionType, DBRecoveryMode, LogLevel, Options, ReadOptions,
};

use super::{FAMILIES, LOG, NAMES, OPEN, StorageError};

const MIB: usize = 1 << 20;

/// The newest table format that RocksDB 7.8 reads. With it and no compression, a build on the
/// system's library and one on the bundled copy open each other's data.
const TABLE_FORMAT: i32 = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    ReadWrite,
    ReadOnly,
}

pub(super) fn open(path: &Path, access: Access) -> Result<DB, StorageError> {
    let mut options = Options::default();
    options.create_if_missing(true);
    // A crash can come between the creation of two column families.
    options.create_missing_column_families(true);
    // The default silently drops all that follows a corrupt log record. See also `recovery`.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    // Otherwise old log files linger for the families that fill slowly. See `write_numbers`.
    options.set_atomic_flush(true);
    options.set_max_total_wal_size(64 * MIB as u64);
    options.set_max_open_files(512);
    options.set_max_manifest_file_size(4 * MIB);
    options.set_allow_concurrent_memtable_write(false);
    // An idle member writes nothing, not even statistics.
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    // Debian builds RocksDB with assertions, and one of them aborts the process when RocksDB logs
    // again after a failed write to its own LOG file. So it logs only while it opens, just after
    // `check_room`. Its errors reach us through the calls that fail.
    options.set_log_level(LogLevel::Header);
    options.set_max_log_file_size(MIB);
    options.set_keep_log_file_num(3);

    let mut names =
        if path.join("CURRENT").exists() { DB::list_cf(&options, path)? } else { Vec::new() };
    if access == Access::ReadWrite {
        check_room(path)?;
        names.extend(FAMILIES.map(String::from));
    } else if names.is_empty() {
        return Err(StorageError::NotOurs);
    }
    // Families of a later format are opened too, so that the error can name the format. New
    // ones get their numbers in this order, which `files::batch` relies on.
    names.sort();
    names.dedup();
    let caches =
        Caches { names: Cache::new_lru_cache(8 * MIB), others: Cache::new_lru_cache(4 * MIB) };
    let families =
        names.iter().map(|name| ColumnFamilyDescriptor::new(name, family(name, &caches)));
    Ok(match access {
        Access::ReadWrite => DB::open_cf_descriptors(&options, path, families)?,
        Access::ReadOnly => DB::open_cf_descriptors_read_only(&options, path, families, false)?,
    })
}

/// Fails if the disk cannot take what RocksDB logs while it opens.
fn check_room(path: &Path) -> Result<(), StorageError> {
    let probe = path.join("room-check");
    let written = fs::write(&probe, vec![0; MIB / 4]);
    drop(fs::remove_file(probe));
    written.map_err(StorageError::io)
}

/// Values have a cache of their own, so that reading them does not push out the names' filters.
/// Both are small: most blocks are read once, and the system's page cache has the others.
struct Caches {
    names: Cache,
    others: Cache,
}

fn family(name: &str, caches: &Caches) -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_format_version(TABLE_FORMAT);
    table.set_block_cache(if name == NAMES { &caches.names } else { &caches.others });
    table.set_cache_index_and_filter_blocks(true);
    table.set_pin_l0_filter_and_index_blocks_in_cache(true);
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);

    let mut options = Options::default();
    options.set_compression_type(DBCompressionType::None);
    options.set_level_compaction_dynamic_level_bytes(name != NAMES);
    options.set_write_buffer_size(if [NAMES, LOG, OPEN].contains(&name) { 8 * MIB } else { MIB });
    if name == NAMES {
        // Few look-ups get past the filter in memory, so runs may pile up before they are merged.
        options.set_compaction_style(DBCompactionStyle::Universal);
        options.set_level_zero_file_num_compaction_trigger(10);
        table.set_bloom_filter(10.0, false);
        table.set_partition_filters(true);
        table.set_pin_top_level_index_and_filter(true);
    }
    options.set_block_based_table_factory(&table);
    options
}

/// For reading a range once.
pub(super) fn scan() -> ReadOptions {
    let mut options = ReadOptions::default();
    options.fill_cache(false);
    options
}

/// For reading the keys under `prefix`. The bound keeps a scan off the deleted keys beyond it.
pub(super) fn scan_under(prefix: &str) -> ReadOptions {
    let mut options = scan();
    options.set_iterate_upper_bound(end_of(prefix));
    options
}

/// A key after every name under `prefix`, and before every later name. UTF-8 has no byte 0xff.
pub(super) fn end_of(prefix: &str) -> Vec<u8> {
    [prefix.as_bytes(), &[0xff]].concat()
}

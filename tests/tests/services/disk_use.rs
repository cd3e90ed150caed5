//! Disk use follows what is stored now, not what was ever written.

use std::ops::Range;

use futures_util::future::join_all;
use yolmt_tests::{Cluster, Member, eventually, files_under, soak};

use crate::calls::*;

const VALUE_BYTES: usize = 128 << 10;

/// A round writes 8 MiB.
const ROUND_WRITES: u64 = 64;

/// The write-ahead log, and the garbage that is not yet worth a compaction. Neither depends on how
/// much has been written.
const SLACK_MEBIBYTES: u64 = 80;

fn disk_mebibytes(member: &Member) -> u64 {
    let files = files_under(member.data_dir());
    files.iter().filter_map(|file| file.metadata().ok()).map(|it| it.len()).sum::<u64>() >> 20
}

/// Gives `round` the numbers of its writes, and after every few rounds waits for the space.
async fn assert_disk_use_levels_off(round: impl AsyncFn(&Member, Range<u64>)) -> Cluster {
    let cluster = start(3).await;
    for index in 0..if soak() { 256 } else { 16 } {
        round(cluster.member(1), index * ROUND_WRITES..(index + 1) * ROUND_WRITES).await;
        if index % 8 == 7 {
            let is_level = async || match cluster.members().iter().map(disk_mebibytes).max() {
                Some(used) if used <= SLACK_MEBIBYTES => Ok(used),
                used => Err(format!("{used:?} MiB after round {index}")),
            };
            let used = eventually("the space to come back", is_level).await;
            println!("{used} MiB in use after round {index}");
        }
    }
    cluster
}

#[tokio::test]
async fn it_levels_off_while_keys_are_overwritten() {
    const KEYS: u64 = 8;
    let round = async |member: &Member, writes: Range<u64>| {
        for revision in writes.start / KEYS + 1..=writes.end / KEYS {
            let value = vec![revision as u8; VALUE_BYTES];
            join_all((0..KEYS).map(|key| put(member, putting(&key.to_string(), &value)))).await;
        }
    };
    let cluster = assert_disk_use_levels_off(round).await;
    let entry = get(cluster.member(3), "0").await.unwrap();
    assert!(entry.value == vec![entry.revision as u8; VALUE_BYTES]);
}

#[tokio::test]
async fn it_levels_off_while_a_log_is_appended_to_and_trimmed() {
    let round = async |member: &Member, writes: Range<u64>| {
        let entries = vec![vec![7; VALUE_BYTES]; 4];
        for offset in writes.clone().step_by(entries.len()) {
            assert_eq!(append(member, appending("l", &entries)).await.1, offset);
        }
        trim(member, "l", writes.start).await.unwrap();
    };
    let cluster = assert_disk_use_levels_off(round).await;
    let (first, _) = offsets(cluster.member(3), "l").await;
    assert_eq!(read(cluster.member(3), "l", first).await.unwrap().len() as u64, ROUND_WRITES);
}

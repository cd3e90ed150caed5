//! `export --salvage`: what is intact comes out of a damaged directory, and the rest is reported.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;
use yolmt_tests::{Cli, Cluster, assert_mentions, copy_directory, files_named, files_under};

const IN_TABLES: usize = 40;
const IN_LOG: usize = 10;

fn value(name: &str) -> String {
    format!("<{name}>").repeat(500)
}

/// A stopped member that has `table/…` in a table and in the index, and `log/…` only in its log.
async fn stopped_member() -> Cluster {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    member.propose("old/1", "gone").await;
    for name in (0..IN_TABLES).map(|index| format!("table/{index}")) {
        member.propose(&name, value(&name)).await;
    }
    member.retire("old/").await;
    // The sweep writes the index first, and marks the prefix last.
    let is_swept = async || {
        let log = fs::read(&files_named(member.data_dir(), ".log")[0]).unwrap();
        log.ends_with(b"old/\x01\x01")
    };
    yolmt_tests::eventually("the sweep", is_swept).await;
    cluster.kill_all();
    cluster.start_all().await;
    for name in (0..IN_LOG).map(|index| format!("log/{index}")) {
        member.propose(&name, value(&name)).await;
    }
    cluster.kill_all();
    cluster
}

/// The file of a kind that holds the value of `name`, and where in it.
fn find(directory: &Path, kind: &str, name: &str) -> (PathBuf, usize) {
    let text = format!("<{name}>");
    let found = files_named(directory, kind).into_iter().find_map(|path| {
        let at = fs::read(&path).unwrap().windows(text.len()).position(|it| it == text.as_bytes());
        Some((path, at?))
    });
    found.expect("the value is stored")
}

fn change(directory: &Path, kind: &str, name: &str, how: fn(&mut Vec<u8>, usize)) {
    let (path, at) = find(directory, kind, name);
    let mut bytes = fs::read(&path).unwrap();
    how(&mut bytes, at);
    fs::write(path, bytes).unwrap();
}

fn delete(directory: &Path, part: &str) {
    files_named(directory, part).iter().for_each(|file| fs::remove_file(file).unwrap());
}

/// Salvages a copy that `damage` has been done to. Returns the lost names and the report.
async fn salvage(cluster: &Cluster, damage: impl FnOnce(&Path)) -> (Vec<String>, String) {
    let copy = cluster.scratch().join("copy");
    copy_directory(cluster.member(1).data_dir(), &copy);
    let contents = || {
        BTreeMap::from_iter(
            files_under(&copy).into_iter().map(|it| (it.clone(), fs::read(it).unwrap())),
        )
    };
    let intact = contents();
    damage(&copy);
    let damaged = contents();
    let export = || Cli::new(["export", "--data-dir"]).arg(&copy);
    export().run().await.expect_code((intact != damaged).into());
    let output = export().arg("--salvage").run().await.expect_code(0);
    assert!(contents() == damaged, "the directory was changed");

    let tables = (0..IN_TABLES).map(|index| format!("table/{index}"));
    let mut lost: Vec<_> = tables.chain((0..IN_LOG).map(|index| format!("log/{index}"))).collect();
    let mut lines: Vec<Value> = output.stdout.lines().map(|line| line.parse().unwrap()).collect();
    assert_eq!(lines.pop().unwrap()["retired"], "old/");
    for line in lines {
        let name = lost.remove(lost.iter().position(|name| line["instance"] == **name).unwrap());
        assert!(line["value"] == value(&name));
    }
    (lost, output.stderr)
}

#[tokio::test]
async fn a_damaged_log_loses_only_the_damaged_write() {
    let cluster = stopped_member().await;
    let flip = |it: &Path| change(it, ".log", "log/4", |bytes, at| bytes[at] ^= 1);
    let (lost, report) = salvage(&cluster, flip).await;
    assert_eq!(lost, ["log/4"]);
    assert_mentions(&report, &[".log is damaged from byte", "lost 1 to 2 records"]);
    assert!(!report.contains("newest"));

    let flip = |it: &Path| change(it, ".log", "log/9", |bytes, at| bytes[at] ^= 1);
    let (lost, report) = salvage(&cluster, flip).await;
    assert_eq!(lost, ["log/9"]);
    assert_mentions(&report, &["newest writes may be lost"]);

    let (lost, report) = salvage(&cluster, |it| delete(it, ".log")).await;
    assert_eq!(lost.len(), IN_LOG);
    assert_mentions(&report, &["no .log file", "newest writes may be lost"]);

    flip(cluster.member(1).data_dir());
    cluster.member(1).start();
    let advice = ["if all other members are healthy, wipe", "--salvage"];
    assert_mentions(&cluster.member(1).wait_fatal().await, &advice);
}

#[tokio::test]
async fn a_damaged_table_loses_only_its_damaged_blocks_and_names_their_decisions() {
    let cluster = stopped_member().await;
    let zero = |it: &Path| change(it, ".sst", "table/20", |bytes, at| bytes[at..at + 512].fill(0));
    let (lost, report) = salvage(&cluster, zero).await;
    assert_eq!(lost, ["table/20"]);
    assert_mentions(&report, &[".sst is damaged from byte", "lost the decision of table/20"]);

    let cut = |it: &Path| change(it, ".sst", "table/38", |bytes, at| bytes.truncate(at));
    let (lost, report) = salvage(&cluster, cut).await;
    assert_eq!(lost, ["table/38", "table/39"]);
    assert_mentions(&report, &["damaged or missing", "of table/38", "of table/39"]);

    let remove = |it: &Path| fs::remove_file(find(it, ".sst", "table/0").0).unwrap();
    let (lost, report) = salvage(&cluster, remove).await;
    assert_eq!(lost.len(), IN_TABLES);
    assert_eq!(report.matches("lost the decision of table/").count(), IN_TABLES, "{report}");
}

#[tokio::test]
async fn nothing_is_lost_with_the_manifest() {
    let cluster = stopped_member().await;
    let damages: [fn(&Path); 4] = [
        |it| delete(it, "MANIFEST"),
        |it| delete(it, "CURRENT"),
        |it| fs::write(it.join("CURRENT"), [0; 16]).unwrap(),
        |it| fs::write(&files_named(it, "MANIFEST")[0], [0x55; 900]).unwrap(),
    ];
    for damage in damages {
        let (lost, report) = salvage(&cluster, damage).await;
        assert_eq!(lost, [""; 0]);
        assert_mentions(&report, &["warning"]);
    }
    let (lost, report) = salvage(&cluster, |_| {}).await;
    assert!(lost.is_empty() && !report.contains("warning"), "{report}");
    assert_mentions(&report, &["no record is known to be lost"]);

    let empty = tempfile::tempdir().unwrap();
    let refused = Cli::new(["export", "--salvage", "--data-dir"]).arg(empty.path()).run().await;
    assert_mentions(&refused.expect_code(1).stderr, &["holds no yolmt database"]);
    cluster.cli(["export", "--salvage"]).run().await.expect_code(2);
}

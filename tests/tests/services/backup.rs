//! Export and import of keys, locks and logs.

use std::cell::Cell;
use std::fs;
use std::io::Read;
use std::path::Path;
use std::process::Stdio;

use serde_json::{Value, json};
use tonic::Code;
use yolmt_proto::v1::WriteOutcome::{Applied, Fenced};
use yolmt_proto::v1::*;
use yolmt_tests::{
    Authority, Cli, Cluster, Member, Output, assert_mentions, eventually, files_named,
};

use crate::calls::*;
use crate::roles::start_with_roles;

fn objects(export: &str) -> Vec<Value> {
    export.lines().map(|line| line.parse().unwrap()).collect()
}

fn file(objects: &[Value]) -> String {
    objects.iter().map(|object| format!("{object}\n")).collect()
}

async fn export(cluster: &Cluster) -> Vec<Value> {
    objects(&cluster.cli(["export"]).run().await.expect_code(0).stdout)
}

async fn import(cluster: &Cluster, objects: &[Value], code: i32) -> Output {
    cluster.cli(["import", "-"]).stdin(file(objects)).run().await.expect_code(code)
}

fn of_directories(members: &[&Member]) -> Cli {
    members.iter().fold(Cli::new(["export"]), |cli, it| cli.arg("--data-dir").arg(it.data_dir()))
}

fn log_lines(log: &str, first_offset: usize, entries: &[impl AsRef<str>]) -> Vec<Value> {
    let next_offset = first_offset + entries.len();
    let mut lines =
        vec![json!({"log": log, "first_offset": first_offset, "next_offset": next_offset})];
    for (offset, value) in (first_offset..).zip(entries) {
        lines.push(json!({"log": log, "offset": offset, "value": value.as_ref()}));
    }
    lines
}

/// Flips a bit of each copy of `text` in the files whose names hold `part`.
fn damage(directory: &Path, part: &str, text: &str) {
    for path in files_named(directory, part) {
        let mut bytes = fs::read(&path).unwrap();
        for at in 0..bytes.len() {
            bytes[at] ^= u8::from(bytes[at..].starts_with(text.as_bytes()));
        }
        fs::write(path, bytes).unwrap();
    }
}

/// Gives one name to something of every kind, and returns the export that should follow.
async fn populate(member: &Member) -> Vec<Value> {
    member.propose("a", "decided").await;
    put(member, putting("a", "first")).await;
    let options = options("", 7);
    let fenced =
        PutKeyRequest { ttl_ms: 600_000, options: options.clone(), ..putting("a", [0xff]) };
    put(member, fenced).await;
    put(member, putting("deleted", "x")).await;
    delete(member, "deleted").await;
    put(member, putting("empty", "")).await;
    put(member, PutKeyRequest { expected_revision: Some(9), ..putting("never", "x") }).await;
    let token = acquire(member, acquiring("a", "first")).await.token;
    release(member, "a", token).await.unwrap();
    let token = acquire(member, acquiring("a", "second")).await.token;
    append(member, appending("a", &["0", "1"])).await;
    append(member, AppendLogRequest { options, ..appending("a", &[""]) }).await;
    trim(member, "a", 1).await.unwrap();
    append(member, appending("trimmed", &["0"])).await;
    trim(member, "trimmed", 1).await.unwrap();
    put(member, putting("old/1", "x")).await;
    append(member, appending("old/1", &["x"])).await;
    member.retire("old/").await;
    vec![
        json!({"instance": "a", "value": "decided"}),
        json!({"log": "a", "first_offset": 1, "next_offset": 3, "fencing_token": 7}),
        json!({"log": "a", "offset": 1, "value": "1"}),
        json!({"log": "a", "offset": 2, "value": ""}),
        json!({"log": "trimmed", "first_offset": 1, "next_offset": 1}),
        json!({"key": "a", "revision": 2, "value_base64": "/w==", "ttl_ms": 600_000, "fencing_token": 7}),
        json!({"key": "deleted", "revision": 2, "deleted": true}),
        json!({"key": "empty", "revision": 1, "value": ""}),
        json!({"lock": "a", "token": token}),
        json!({"retired": "old/"}),
    ]
}

#[tokio::test]
async fn every_name_space_moves_to_another_cluster_and_goes_on_there() {
    let (old, new) = tokio::join!(start(3), start(1));
    let expected = populate(old.member(1)).await;
    let live = old.cli(["export"]).run().await.expect_code(0);
    assert_eq!(objects(&live.stdout), expected);
    let summary = "decisions: 1, retirements: 1, members read: 3, keys: 3, locks: 1, logs: 2\n";
    assert_eq!(live.stderr, summary);
    old.kill_all();
    let members = Vec::from_iter(old.members());
    assert_eq!(of_directories(&members).run().await.expect_code(0).stdout, live.stdout);
    let salvaged = of_directories(&members).arg("--salvage").run().await.expect_code(0);
    assert_eq!(salvaged.stdout, live.stdout);
    assert!(!salvaged.stderr.contains("warning"), "{}", salvaged.stderr);

    for _ in 0..2 {
        let imported = new.cli(["import", "-"]).stdin(&live.stdout).run().await.expect_code(0);
        assert_mentions(&imported.stdout, &["conflicts: 0, keys: 3, locks: 1, logs: 2\n"]);
        assert_mentions(&imported.stderr, &["warning", "--raise-tokens-by"]);
        assert_eq!(export(&new).await, expected);
    }
    let raise = new.cli(["import", "-", "--json", "--raise-tokens-by", "1000"]);
    let raised = raise.stdin(&live.stdout).run().await.expect_code(0);
    assert_eq!((&objects(&raised.stdout)[0]["keys"], &*raised.stderr), (&json!(3), ""));

    let (member, options) = (new.member(1), options("", 6));
    let token = expected[8]["token"].as_u64().unwrap();
    assert_eq!(acquire(member, acquiring("a", "third")).await.token, token + 1001);
    assert_eq!(put(member, putting("deleted", "y")).await.1, Some(entry("deleted", "y", 3)));
    let stale = PutKeyRequest { options: options.clone(), ..putting("a", "y") };
    assert_eq!(put(member, stale).await.0, Fenced);
    let stale = AppendLogRequest { options, ..appending("a", &["y"]) };
    assert_eq!(append(member, stale).await.0, Fenced);
    assert_eq!(append(member, appending("trimmed", &["y"])).await, (Applied, 1));
    assert_fails(read(member, "a", 0).await, Code::OutOfRange, "the first offset is 1");
}

#[tokio::test]
async fn an_export_takes_each_name_from_the_member_that_is_furthest() {
    let cluster = start(3).await;
    let [one, two, three] = [1, 2, 3].map(|id| cluster.member(id));
    put(one, putting("k", "old")).await;
    append(one, appending("l", &["0"])).await;
    assert!(one.terminate().await.success());
    put(two, putting("k", "new")).await;
    append(two, appending("l", &["1"])).await;
    assert!(two.terminate().await.success());
    three.kill();
    let behind = of_directories(&[one]).run().await.expect_code(0);
    assert_eq!(objects(&behind.stdout).len(), 3);
    let mut expected = log_lines("l", 0, &["0", "1"]);
    expected.push(json!({"key": "k", "revision": 2, "value": "new"}));
    for members in [[one, two], [two, one]] {
        assert_eq!(objects(&of_directories(&members).run().await.expect_code(0).stdout), expected);
    }
}

#[tokio::test]
async fn an_export_under_load_has_all_that_was_acknowledged_before_it() {
    let cluster = start(3).await;
    let (acknowledged, is_done) = (Cell::new(0), Cell::new(false));
    let writes = async {
        for member in cluster.members().iter().cycle().take_while(|_| !is_done.get()) {
            // The key is a snapshot of the log's first `count` entries.
            let count = acknowledged.get() + 1;
            append(member, appending("l", &[(count - 1).to_string()])).await;
            put(member, putting("k", count.to_string())).await;
            acknowledged.set(count);
            trim(member, "l", count / 5 * 5).await.unwrap();
        }
    };
    let exports = async {
        for round in 1..6 {
            eventually("more writes", async || acknowledged.get() > 7 * round).await;
            let (before, lines) = (acknowledged.get(), export(&cluster).await);
            let (key, log) = lines.split_last().unwrap();
            let number = |line: &Value, field| line[field].as_u64().unwrap();
            let (first, next) = (number(&log[0], "first_offset"), number(&log[0], "next_offset"));
            let entries = Vec::from_iter((first..next).map(|offset| offset.to_string()));
            assert_eq!(log, log_lines("l", first as usize, &entries));
            assert!(next >= before && number(key, "revision") >= before.max(first), "{lines:?}");
        }
        is_done.set(true);
    };
    tokio::join!(writes, exports);
}

#[tokio::test]
async fn raising_tokens_never_lowers_one_and_leaves_a_grant_alone() {
    let cluster = start(1).await;
    let member = cluster.member(1);
    let held = acquire(member, acquiring("held", "first")).await;
    let lines = file(&[json!({"lock": "held", "token": 5}), json!({"lock": "new", "token": 0})]);
    let raise = |count: u64| {
        cluster.cli(["import", "-", "--raise-tokens-by", &count.to_string()]).stdin(&lines).run()
    };
    for count in [100, 100, 10] {
        raise(count).await.expect_code(0);
    }
    assert_mentions(&raise(1 << 62).await.expect_code(1).stderr, &["line 1", "past its limit"]);
    assert!(renew(member, "held", held.token).await.unwrap());
    release(member, "held", held.token).await.unwrap();
    assert_eq!(acquire(member, acquiring("held", "second")).await.token, 106);
    assert_eq!(acquire(member, acquiring("new", "first")).await.token, 101);
}

#[tokio::test]
async fn a_long_log_and_many_keys_are_imported_from_where_an_earlier_run_stopped() {
    let cluster = start(1).await;
    let large = (0..5).map(|index| index.to_string().repeat(1 << 20));
    let entries = Vec::from_iter((0..2500).map(|index| index.to_string()).chain(large));
    let mut lines = log_lines("l", 10, &entries);
    lines
        .extend((0..600).map(|it| json!({"key": format!("{it:03}"), "revision": 5, "value": "v"})));

    assert_mentions(&import(&cluster, &lines[..1500], 1).await.stderr, &["offset 1509"]);
    let partial = cluster.cli(["import", "-", "--allow-partial"]).stdin(file(&lines[..1500]));
    partial.run().await.expect_code(0);
    assert_eq!(offsets(cluster.member(1), "l").await, (10, 1509));
    import(&cluster, &lines, 0).await;
    assert!(export(&cluster).await == lines);
}

#[tokio::test]
async fn an_import_overwrites_nothing_and_checks_the_order_of_entries_first() {
    let cluster = start(1).await;
    let member = cluster.member(1);
    let mut shuffled = log_lines("l", 0, &["a", "b"]);
    shuffled.swap(1, 2);
    let refused = import(&cluster, &shuffled, 1).await.stderr;
    assert_mentions(&refused, &["nothing was imported", "line 2", "offset 0"]);
    assert_mentions(&import(&cluster, &shuffled[1..], 1).await.stderr, &["line 1", "outside"]);

    put(member, putting("taken", "ours")).await;
    append(member, appending("differs", &["a", "ours"])).await;
    append(member, appending("starts", &["a"])).await;
    member.retire("old/").await;
    let before = export(&cluster).await;
    let mut lines =
        vec![json!({"key": "taken", "value": "x"}), json!({"key": "old/1", "value": ""})];
    lines.extend(log_lines("differs", 0, &["a", "b", "c"]));
    lines.extend(log_lines("starts", 1, &["b"]));
    lines.extend(log_lines("old/1", 0, &["a"]));
    let report = import(&cluster, &lines, 3).await.stdout;
    assert_mentions(
        &report,
        &[
            "line 1: the key already holds something else: taken\n",
            "line 3: the log already holds something else: differs\n",
            "line 7: the log already holds something else: starts\n",
            "skipped as retired: 2, conflicts: 3\n",
        ],
    );
    assert_eq!(export(&cluster).await, before);

    let brief = [json!({"key": "brief", "revision": 4, "value": "x", "ttl_ms": 100})];
    import(&cluster, &brief, 0).await;
    eventually("the expiry", async || get(member, "brief").await.is_none()).await;
    import(&cluster, &brief, 0).await;
    assert_eq!(get(member, "brief").await, None);
}

#[tokio::test]
async fn logs_that_are_trimmed_or_retired_during_an_export_leave_it_whole() {
    let cluster = start(1).await;
    let member = cluster.member(1);
    append(member, appending("a", &["x".repeat(1 << 20), String::new()])).await;
    for log in ["retired", "trimmed"] {
        append(member, appending(log, &["0", "1", "2"])).await;
    }
    let mut command = yolmt_tests::yolmt();
    command.args(["export", "--endpoints", &cluster.endpoints()[0]]).stdout(Stdio::piped());
    let mut export = command.stderr(Stdio::null()).spawn().unwrap();
    // The full pipe now holds the export within the first log, after it has listed all three.
    export.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    member.retire("retired").await;
    trim(member, "trimmed", 2).await.unwrap();
    offsets(member, "trimmed").await;
    let output = export.wait_with_output().unwrap();
    assert!(output.status.success());
    let mut expected = log_lines("trimmed", 2, &["2"]);
    expected.push(json!({"retired": "retired"}));
    assert_eq!(objects(&format!("{{{}", str::from_utf8(&output.stdout).unwrap()))[3..], expected);
}

#[tokio::test]
async fn a_salvage_keeps_the_entries_on_both_sides_of_a_gap() {
    let cluster = start(1).await;
    let member = cluster.member(1);
    let entries = ["<before>", "<damaged>", "<after>"];
    for entry in entries {
        append(member, appending("l", &[entry])).await;
    }
    put(member, putting("k", "kept")).await;
    member.kill();
    damage(member.data_dir(), ".log", "<damaged>");

    let salvaged = of_directories(&[member]).arg("--salvage").run().await.expect_code(0);
    assert_mentions(&salvaged.stderr, &["the log \"l\" lacks its entries from offset 1 to 1"]);
    let mut expected =
        [log_lines("l", 0, &entries[..1]), log_lines("l", 2, &entries[2..])].concat();
    expected.push(json!({"key": "k", "revision": 1, "value": "kept"}));
    assert_eq!(objects(&salvaged.stdout), expected);

    let new = start(1).await;
    assert_mentions(&import(&new, &expected, 3).await.stdout, &["line 3: the log"]);
    assert_eq!(read(new.member(1), "l", 0).await.unwrap(), entries[..1]);
}

#[tokio::test]
async fn a_salvage_names_a_key_whose_state_is_lost() {
    let cluster = start(1).await;
    let member = cluster.member(1);
    put(member, putting("lost", "<damaged>".repeat(2000))).await;
    put(member, putting("kept", "x")).await;
    // A start moves the write-ahead log into tables.
    member.restart();
    member.wait_ready().await;
    member.kill();
    damage(member.data_dir(), ".sst", "<damaged>");
    of_directories(&[member]).run().await.expect_code(1);
    let salvaged = of_directories(&[member]).arg("--salvage").run().await.expect_code(0);
    assert_mentions(&salvaged.stderr, &["lost the newest state of the key lost\n", "lost 1 of"]);
    assert_eq!(objects(&salvaged.stdout), [json!({"key": "kept", "revision": 1, "value": "x"})]);
}

#[tokio::test]
async fn over_tls_an_export_needs_to_read_every_name_and_an_import_needs_the_admin_role() {
    let roles = "token read viewer\ntoken propose writer\ntoken admin team prefix=a/";
    let (cluster, authority) = (start_with_roles(roles).await, Authority::new("ours"));
    let (member, server) = (cluster.member(1), authority.issue("yolmt.test"));
    let saved = |name: &str, text: &str| {
        fs::write(cluster.scratch().join(name), text).unwrap();
        cluster.scratch().join(name)
    };
    member.set_flag("--tls-cert", saved("server.crt", &server.certificate));
    member.set_flag("--tls-key", saved("server.key", &server.key));
    member.restart();
    member.wait_ready().await;
    let run = async |token, args: &[&str], line: &Value, code| {
        let cli = cluster.cli(args).env("YOLMT_TOKEN", token).stdin(line.to_string());
        let cli = cli.env("YOLMT_CA_FILE", saved("ca.crt", &authority.pem));
        cli.env("YOLMT_SERVER_NAME", "yolmt.test").run().await.expect_code(code)
    };
    let [ours, theirs] = ["a/1", "b/1"].map(|key| json!({"key": key, "revision": 3, "value": "v"}));
    for (token, line) in [("writer", &ours), ("team", &theirs)] {
        let refused = run(token, &["import", "-"], line, 1).await;
        assert_mentions(&refused.stderr, &["line 1", "needs the admin role"]);
    }
    run("team", &["import", "-"], &ours, 0).await;
    assert_mentions(&run("team", &["export"], &ours, 1).await.stderr, &["permission denied"]);
    assert_eq!(objects(&run("viewer", &["export"], &ours, 0).await.stdout), [ours]);
}

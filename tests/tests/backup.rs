//! Export and import: a backup, a change of size, and the way back from a lost majority.

use std::{collections::BTreeMap, fs, io::Read, process::Stdio};

use bytes::Bytes;
use serde_json::{Value, json};
use yolmt_tests::{Cli, Cluster, Output, assert_mentions, eventually, files_under, soak};

async fn export(cluster: &Cluster) -> String {
    unmarked(&cluster.cli(["export"]).run().await.expect_code(0).stdout)
}

/// An export without the white space that marks its first and last line.
fn unmarked(export: &str) -> String {
    export.replacen("\t \t\t}\n", "}\n", 1).replacen("\t\t \t}\n", "}\n", 1)
}

async fn import(cluster: &Cluster, file: impl AsRef<[u8]>, code: i32) -> Output {
    cluster.cli(["import", "-"]).stdin(file).run().await.expect_code(code)
}

fn line(name: &str, value: &str) -> String {
    format!("{}\n", json!({"instance": name, "value": value}))
}

/// Decides values of every kind, more than fit a batch or a page by count and by bytes.
async fn populate(cluster: &Cluster) -> BTreeMap<String, Bytes> {
    let member = cluster.member(1);
    member.decide_many("many/a/", 1000).await;
    member.decide_many("many/b/", 500).await;
    for index in 0..5 {
        let mut value = vec![0; 1 << 20];
        fastrand::fill(&mut value);
        member.propose(&format!("large/{index}"), value).await;
    }
    member.propose("empty", "").await;
    member.propose(" \"é\\\r\n\0\u{2028}🦀", "\u{feff} text\r\n").await;
    member.propose("old/1", "gone").await;
    member.retire("old/").await;
    for member in cluster.members() {
        member.wait_metric("yolmt_retired_prefixes", |count| count == 1.0).await;
    }
    cluster.settled_decisions("").await
}

#[tokio::test]
async fn a_backup_moves_three_members_to_five_exactly_and_can_be_run_again() {
    let old = Cluster::start(3).await;
    let decisions = populate(&old).await;
    let path = old.scratch().join("backup.jsonl");
    let exported = old.cli(["export", "--output"]).arg(&path).run().await.expect_code(0);
    assert_eq!(exported.stderr, "decisions: 1507, retirements: 1, members read: 3\n");
    old.kill_all();

    let new = Cluster::builder(5).flag("--cluster", "larger").start().await;
    for _ in 0..2 {
        let imported = new.cli(["import"]).arg(&path).run().await.expect_code(0);
        let summary = "decisions: 1507, retirements: 1, skipped as retired: 0, conflicts: 0\n";
        assert_eq!((&*imported.stdout, &*imported.stderr), (summary, ""));
    }
    assert!(new.settled_decisions("").await == decisions);
    new.cli(["propose", "old/1", "again"]).run().await.expect_code(6);
    assert!(export(&new).await == unmarked(&fs::read_to_string(path).unwrap()));
}

#[tokio::test]
async fn a_survivors_directory_is_the_way_back_from_a_lost_majority() {
    let old = Cluster::start(3).await;
    let decisions = populate(&old).await;
    let too_early = Cli::new(["export", "--data-dir"]).arg(old.member(3).data_dir()).run().await;
    assert_mentions(&too_early.expect_code(1).stderr, &["a running member"]);
    old.member(3).kill();
    old.member(1).propose("unseen", "first").await;
    old.member(1).wipe();
    old.member(2).wipe();

    let directory = old.member(3).data_dir();
    let contents = || Vec::from_iter(files_under(directory).iter().map(|it| fs::read(it).unwrap()));
    let before = contents();
    let rescue = Cli::new(["export", "--data-dir"]).arg(directory).run().await.expect_code(0);
    assert!(contents() == before, "the export changed the directory");

    let new = Cluster::builder(3).flag("--cluster", "recovered").start().await;
    import(&new, rescue.stdout, 0).await;
    assert!(new.settled_decisions("").await == decisions);
    new.cli(["get", "old/1"]).run().await.expect_code(6);
    // The loss that docs/backup.md warns of.
    assert_eq!(new.member(1).propose("unseen", "second").await, "second");
}

#[tokio::test]
async fn export_merges_members_that_hold_different_parts() {
    let cluster = Cluster::start(3).await;
    cluster.member(1).propose("old/1", "gone").await;
    cluster.member(1).propose("shared", "x").await;
    cluster.settled_decisions("").await;
    cluster.member(1).kill();
    cluster.member(2).propose("new", "y").await;
    cluster.member(2).retire("old/").await;
    cluster.kill_all();

    let expected = line("new", "y") + &line("shared", "x") + "{\"retired\":\"old/\"}\n";
    let [first, second] = [1, 2].map(|id| cluster.member(id).data_dir());
    let stopped = Cli::new(["export", "--data-dir"]).arg(first).arg("--data-dir").arg(second);
    assert_eq!(unmarked(&stopped.run().await.expect_code(0).stdout), expected);

    // Member 1 stays behind, because it has another address than the others know.
    let (hidden, nowhere) = (cluster.host().address().to_string(), cluster.host().address());
    cluster.member(1).set_flag("--peer-listen", &hidden);
    let list = format!("1={hidden},2={nowhere},3={}", cluster.host().address());
    cluster.member(1).set_flag("--members", list);
    cluster.members().iter().for_each(|member| member.start());
    let live = eventually("every member to serve listings", async || {
        let output = cluster.cli(["export"]).run().await;
        if output.code == 0 { Ok(unmarked(&output.stdout)) } else { Err(output.stderr) }
    });
    assert_eq!(live.await, expected);
    let behind = cluster.member(1).cli(["export"]).run().await.expect_code(0);
    assert_eq!(unmarked(&behind.stdout), line("old/1", "gone") + &line("shared", "x"));
    assert_mentions(&behind.stderr, &["warning", "member 2 and member 3", "not in --endpoints"]);

    cluster.member(3).kill();
    let path = cluster.scratch().join("backup.jsonl");
    fs::write(&path, "the last good backup").unwrap();
    let refused = cluster.cli(["export", "--output"]).arg(&path).run().await.expect_code(1);
    assert_mentions(&refused.stderr, &["member 3", &cluster.endpoints()[2], "--allow-partial"]);
    assert_eq!(fs::read_to_string(&path).unwrap(), "the last good backup");
    let partial = cluster.cli(["export", "--allow-partial"]).run().await.expect_code(0);
    assert_eq!(unmarked(&partial.stdout), expected);
    assert_mentions(&partial.stderr, &["warning", "member 3"]);
}

#[tokio::test]
async fn a_member_that_is_told_to_stop_stores_every_decision_that_it_gave_out() {
    // With such ticks, only the shutdown can write a decision that was learned from a peer.
    let cluster = Cluster::builder(3).flag("--tick-interval", "300ms").start().await;
    let (member, mut expected) = (cluster.member(1), String::new());
    // It sends a vote when it leads an instance, and then a peer decides.
    while member.metric("yolmt_sent_messages_total").await == 0.0 {
        let name = format!("{:03}", expected.lines().count());
        member.propose(&name, "x").await;
        expected += &line(&name, "x");
    }
    assert!(member.terminate().await.success());
    let stopped = Cli::new(["export", "--data-dir"]).arg(member.data_dir());
    assert_eq!(unmarked(&stopped.run().await.expect_code(0).stdout), expected);
}

#[tokio::test]
async fn export_fails_if_two_members_disagree() {
    let (one, two) = tokio::join!(Cluster::start(1), Cluster::start(1));
    one.member(1).propose("a", "x").await;
    two.member(1).propose("a", "y").await;
    let endpoints = [one.endpoints(), two.endpoints()].concat();
    let path = one.scratch().join("backup.jsonl");
    // An endpoint that answers too late to be compared is reported by itself.
    eventually("an error that names both endpoints", async || {
        let export = Cli::new(["export", "--endpoints", &endpoints.join(","), "--output"]);
        let error = export.arg(&path).run().await.expect_code(1).stderr;
        assert_mentions(&error, &["different clusters"]);
        endpoints.iter().all(|endpoint| error.contains(endpoint))
    })
    .await;

    let mut export = Cli::new(["export", "--output"]).arg(&path);
    for member in [one.member(1), two.member(1)] {
        member.terminate().await;
        export = export.arg("--data-dir").arg(member.data_dir());
    }
    assert_mentions(&export.run().await.expect_code(1).stderr, &["different decisions for \"a\""]);
    assert_eq!(one.scratch().read_dir().unwrap().count(), 1, "a file was left behind");
}

#[tokio::test]
async fn a_prefix_that_is_retired_during_an_export_is_closed_in_it() {
    let cluster = Cluster::start(1).await;
    for name in ["a/1", "a/2", "a/3", "z/1"] {
        cluster.member(1).propose(name, "x".repeat(1 << 20)).await;
    }
    let mut command = yolmt_tests::yolmt();
    command.args(["export", "--endpoints", &cluster.endpoints()[0]]).stdout(Stdio::piped());
    let mut export = command.stderr(Stdio::null()).spawn().unwrap();
    // The full pipe now holds the export within its first decision.
    export.stdout.as_mut().unwrap().read_exact(&mut [0]).unwrap();
    cluster.member(1).retire("z/").await;
    let output = export.wait_with_output().unwrap();
    assert!(output.status.success());
    assert!(unmarked(str::from_utf8(&output.stdout).unwrap()).ends_with("{\"retired\":\"z/\"}\n"));
}

#[tokio::test]
async fn import_reports_every_conflict_and_imports_the_rest() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    // Together the rivals pass the limit of one response.
    for index in 0..5 {
        member.propose(&format!("taken/{index}"), vec![1; 1 << 20]).await;
    }
    member.retire("closed/").await;
    let mut file = line("free", "x") + &line("closed/1", "x") + &line("old/1", "x");
    file.extend((0..5).map(|index| line(&format!("taken/{index}"), "x")));
    file += "{\"retired\":\"old/\"}\n";

    let report = import(&cluster, &file, 3).await.stdout;
    let conflicts =
        (0..5).map(|it| format!("line {}: already decided otherwise: taken/{it}\n", it + 4));
    let summary = "decisions: 1, retirements: 1, skipped as retired: 2, conflicts: 5\n";
    assert_eq!(report, conflicts.collect::<String>() + summary);
    assert_eq!(member.get("free").await.unwrap(), "x");
    assert!(member.get("taken/0").await.unwrap() == vec![1; 1 << 20]);

    let again = cluster.cli(["import", "-", "--json"]).stdin(file).run().await.expect_code(3);
    let objects: Vec<Value> = again.stdout.lines().map(|it| it.parse().unwrap()).collect();
    assert_eq!(objects[0], json!({"conflict": "taken/0", "line": 4}));
    assert_eq!(objects[5], json!({"decisions": 1, "retirements": 1, "skipped": 2, "conflicts": 5}));
}

#[tokio::test]
async fn untidy_files_import_like_clean_ones_and_a_bad_line_changes_nothing() {
    let cluster = Cluster::start(1).await;
    let bad = line("good", "x") + "\n{\"retired\":\"a\"}\n{\"instance\":\"b\"}\n";
    assert_mentions(&import(&cluster, bad, 1).await.stderr, &["line 4", "nothing was imported"]);
    assert_eq!(export(&cluster).await, "");
    assert_mentions(&import(&cluster, "", 0).await.stderr, &["warning", "no records"]);

    let forms: [fn(String) -> Vec<u8>; 4] = [
        |text| format!("\u{feff}{text}").into(),
        |text| format!("\r\n{}", text.replace('\n', " \r\n\r\n")).trim_end().into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let mut expected = String::new();
    for (index, form) in forms.into_iter().enumerate() {
        let clean = line(&format!("{index}/café"), "a\r\nb") + &line(&format!("{index}/日"), "🦀");
        expected += &clean;
        import(&cluster, form(clean), 0).await;
    }
    assert_eq!(export(&cluster).await, expected);
}

#[tokio::test]
async fn an_import_that_was_killed_finishes_on_its_next_run_in_bounded_memory() {
    let count = if soak() { 1_000_000 } else { 4_000 };
    let cluster = Cluster::start(3).await;
    let path = cluster.scratch().join("large.jsonl");
    let file: String =
        (0..count).map(|it| line(&format!("{it:07}"), &format!("{it:0100}"))).collect();
    fs::write(&path, &file).unwrap();

    let first = cluster.cli(["import", "--batch-size", "1"]).arg(&path).spawn();
    cluster.member(1).wait_metric("yolmt_decisions_total", |decided| decided > 0.0).await;
    first.kill();
    assert!(cluster.member(1).metric("yolmt_decisions_total").await < count as f64);

    let start = std::time::Instant::now();
    let second = cluster.cli(["import"]).arg(&path).spawn();
    let mut peak_kibibytes = 0;
    let status = eventually("the import", async || {
        let status = fs::read_to_string(format!("/proc/{}/status", second.pid())).unwrap();
        let peak =
            status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
        peak_kibibytes = peak.map_or(peak_kibibytes, |peak| peak.parse().unwrap());
        second.exit_status()
    })
    .await;
    println!("{count} decisions imported in {:?}, in {peak_kibibytes} KiB", start.elapsed());
    assert!(status.success(), "{}", second.log());
    assert!((1..64 << 10).contains(&peak_kibibytes));
    assert!(export(&cluster).await == file);
}

/// Two decisions and two retirements, from a cluster that is then gone.
async fn small_export() -> String {
    let cluster = Cluster::start(1).await;
    for (name, value) in [("a", "é"), ("b", "y")] {
        cluster.member(1).propose(name, value).await;
        cluster.member(1).retire(&format!("old/{name}/")).await;
    }
    cluster.cli(["export"]).run().await.expect_code(0).stdout
}

#[tokio::test]
async fn an_export_that_is_cut_anywhere_is_refused_before_anything_is_imported() {
    let (whole, cluster) = tokio::join!(small_export(), Cluster::start(1));
    for length in 1..whole.len() - 1 {
        let error = import(&cluster, &whole.as_bytes()[..length], 1).await.stderr;
        assert_mentions(&error, &["nothing was imported"]);
        if length >= whole.find('\n').unwrap() {
            assert_mentions(&error, &["cut short", "--allow-partial"]);
        }
    }
    let lines: Vec<_> = whole.split_inclusive('\n').collect();
    let cut = lines[..2].concat();
    let utf16 = cut.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for file in [(cut.clone() + &whole).into_bytes(), (whole.clone() + &cut).into_bytes(), utf16] {
        assert_mentions(&import(&cluster, file, 1).await.stderr, &["cut short"]);
    }
    assert_eq!(export(&cluster).await, "");

    for file in [cut.clone() + &lines[2][..5], cut] {
        let forced = cluster.cli(["import", "-", "--allow-partial"]).stdin(file).run().await;
        assert_mentions(&forced.expect_code(0).stderr, &["warning", "cut short"]);
        assert_eq!(export(&cluster).await, line("a", "é") + &line("b", "y"));
    }
}

#[tokio::test]
async fn an_export_is_plain_json_lines_and_may_be_joined_sorted_or_rewritten() {
    let (whole, cluster) = tokio::join!(small_export(), Cluster::start(1));
    let objects: Vec<Value> = whole.lines().map(|line| line.parse().unwrap()).collect();
    let expected = json!([
        {"instance": "a", "value": "é"},
        {"instance": "b", "value": "y"},
        {"retired": "old/a/"},
        {"retired": "old/b/"},
    ]);
    assert_eq!(json!(objects), expected);

    let lines: Vec<_> = whole.split_inclusive('\n').collect();
    for file in [
        whole.repeat(2),
        whole.trim_end().into(),
        whole.clone() + &line("c", "by hand"),
        lines.iter().rev().copied().collect(),
        format!("{}\n{}\n", objects[0], objects[1]),
    ] {
        assert_eq!(import(&cluster, file, 0).await.stderr, "");
    }
    let headless = import(&cluster, lines[2..].concat(), 0).await;
    assert_mentions(&headless.stderr, &["warning", "first line"]);
}

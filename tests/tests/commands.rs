//! The client commands against real members: what they print, and their exit codes.

use std::process::{Command, Stdio};

use nix::sys::signal::Signal;
use serde_json::{Value, json};
use yolmt_tests::{Cluster, Output, Process, assert_mentions, binary, eventually, yolmt};

/// Runs a command line whose words are split at spaces.
async fn run(cluster: &Cluster, line: &str, code: i32) -> Output {
    cluster.cli(line.split(' ')).run().await.expect_code(code)
}

async fn run_json(cluster: &Cluster, line: &str, code: i32) -> Value {
    serde_json::from_str(&run(cluster, &format!("{line} --json"), code).await.stdout).unwrap()
}

fn command(cluster: &Cluster, args: &[&str]) -> Command {
    let mut command = yolmt();
    command.args(args).env("YOLMT_ENDPOINTS", cluster.endpoints().join(" , ") + ",");
    command
}

/// What a command shows on a terminal, which util-linux's `script` provides.
fn on_terminal(cluster: &Cluster, args: &[&str]) -> String {
    let binary = binary();
    let words = [binary.to_str().unwrap()].into_iter().chain(args.iter().copied());
    let line: String = words.map(|word| format!("'{word}' ")).collect();
    let mut script = Command::new("script");
    script.args(["--quiet", "--command", &line, "/dev/null"]).env_clear().env("TERM", "xterm");
    let output = script.env("YOLMT_ENDPOINTS", cluster.endpoints().join(",")).output().unwrap();
    String::from_utf8(output.stdout).unwrap()
}

async fn wait_output(process: &Process, text: &str) {
    eventually(text, async || process.stdout().contains(text)).await;
}

#[tokio::test]
async fn exit_codes_tell_every_outcome_apart() {
    let cluster = Cluster::start(3).await;
    assert_eq!(run(&cluster, "get a", 5).await.stdout, "");
    assert_mentions(&run(&cluster, "await a --timeout 300ms", 4).await.stderr, &["timed out"]);
    let waiting = cluster.cli(["await", "a"]).spawn();
    assert_eq!(run(&cluster, "propose a -1", 0).await.stdout, "-1");
    assert!(waiting.wait_exit().await.success());
    assert_eq!(waiting.stdout(), "-1");
    assert_eq!(run(&cluster, "propose a -1", 0).await.stdout, "-1");
    let lost = run(&cluster, "propose a other", 3).await;
    assert_eq!((&*lost.stdout, &*lost.stderr), ("-1", "another value won\n"));
    assert_eq!(run(&cluster, "get a", 0).await.stdout, "-1");
    let too_long = format!("get {}", "n".repeat(1025));
    assert_mentions(&run(&cluster, &too_long, 1).await.stderr, &["1024"]);

    let decided = json!({"instance": "a", "decided": true, "value": "-1"});
    assert_eq!(run_json(&cluster, "get a", 0).await, decided);
    assert_eq!(run_json(&cluster, "await a", 0).await, decided);
    assert_eq!(run_json(&cluster, "get b", 5).await, json!({"instance": "b", "decided": false}));
    assert_eq!(
        run_json(&cluster, "propose a other", 3).await,
        json!({"instance": "a", "decided": true, "chosen": false, "value": "-1"})
    );

    assert_eq!(run_json(&cluster, "retire a --yes", 0).await, json!({"retired": "a"}));
    for member in cluster.members() {
        member.wait_metric("yolmt_retired_prefixes", |count| count == 1.0).await;
    }
    for line in ["propose a x", "get a", "await a", "watch a"] {
        assert_mentions(&run(&cluster, line, 6).await.stderr, &["retired"]);
    }

    cluster.member(2).kill();
    cluster.member(3).kill();
    assert_eq!(run_json(&cluster, "propose c x --detach", 0).await["decided"], false);
    run(&cluster, "propose d x --timeout 1s", 4).await;
    cluster.member(2).start();
    assert_eq!(run(&cluster, "await c", 0).await.stdout, "x");
}

#[tokio::test]
async fn values_are_exact_on_pipes_and_harmless_on_terminals() {
    let cluster = Cluster::start(1).await;
    let binary: Vec<u8> = (0..=255).cycle().take(1 << 20).collect();
    let path = cluster.scratch().join("value");
    std::fs::write(&path, &binary).unwrap();
    let from_file = cluster.cli(["propose", "file", "--file"]).arg(&path).run().await;
    assert!(from_file.expect_code(0).stdout_bytes == binary);
    cluster.cli(["propose", "input", "-"]).stdin(&binary).run().await.expect_code(0);
    assert!(run(&cluster, "get input", 0).await.stdout_bytes == binary);
    cluster.cli(["propose", "empty", ""]).run().await.expect_code(0);
    assert_eq!(run(&cluster, "get empty", 0).await.stdout, "");

    let name = "t/\x1b]0;title\x07\u{9b}";
    cluster.cli(["propose", name, "-"]).stdin(b"\x1b[2J\xff\n").run().await.expect_code(0);
    let shown = |args: &[&str]| on_terminal(&cluster, args);
    assert_eq!(shown(&["get", name]), "\\u{1b}[2J\\xff\\n\r\n");
    assert_eq!(shown(&["list", "t/"]), "t/\\u{1b}]0;title\\u{7}\\u{9b}\t\\u{1b}[2J\\xff\\n\r\n");
    let as_json = shown(&["list", "t/", "--json"]);
    let expected = json!({"instance": name, "value_base64": "G1sySv8K"});
    assert_eq!(serde_json::from_str::<Value>(&as_json).unwrap(), expected);
    for text in [as_json, shown(&["retire", name, "--yes"]), shown(&["get", name])] {
        assert!(!text.trim_end().contains(char::is_control), "{text:?}");
    }

    for args in [&["get", "file"][..], &["list"], &["watch"], &["export"]] {
        let mut command = command(&cluster, args);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        drop(child.stdout.take());
        let output = child.wait_with_output().unwrap();
        assert_eq!((output.status.code(), &*output.stderr), (Some(141), &b""[..]), "{args:?}");
    }
}

#[tokio::test]
async fn import_shows_a_progress_bar_on_a_terminal() {
    let cluster = Cluster::start(1).await;
    let path = cluster.scratch().join("export");
    std::fs::write(&path, r#"{"instance":"a","value":"x"}"#).unwrap();
    let shown = on_terminal(&cluster, &["import", path.to_str().unwrap()]);
    assert_mentions(&shown, &["1/1 records", "decisions: 1,"]);
}

#[tokio::test]
async fn list_and_watch_print_every_decision_under_a_prefix() {
    let cluster = Cluster::start(1).await;
    let member = cluster.member(1);
    for prefix in ["a/", "b/", "b/more/"] {
        member.decide_many(prefix, 700).await;
    }
    let listed = run(&cluster, "list b/", 0).await.stdout;
    let names: Vec<_> = listed.lines().map(|line| line.split('\t').next().unwrap()).collect();
    assert_eq!(names, member.decisions("b/").await.keys().collect::<Vec<_>>());
    assert_eq!(names.len(), 1400);

    let position = cluster.scratch().join("position");
    let watch = || cluster.cli(["watch", "c/", "--resume-file"]).arg(&position).spawn();
    member.propose("c/old", "1").await;
    let first = watch();
    wait_output(&first, "c/old\t1\n").await;
    eventually("a saved position", async || position.exists()).await;
    member.restart();
    member.wait_ready().await;
    member.propose("c/new", "2").await;
    wait_output(&first, "c/new\t2\n").await;
    // Not SIGINT: a shell that runs the tests in the background has its children ignore that.
    first.signal(Signal::SIGTERM);
    first.wait_exit().await;
    assert_eq!(first.stdout(), "c/old\t1\nc/new\t2\n");

    member.propose("c/missed", "3").await;
    let second = watch();
    wait_output(&second, "c/missed\t3\n").await;
    assert!(!second.stdout().contains("c/old"));
    member.retire("c/").await;
    assert_eq!(second.wait_exit().await.code(), Some(6));
}

#[tokio::test]
async fn retire_asks_first() {
    let cluster = Cluster::start(1).await;
    cluster.member(1).propose("a/1", "x").await;
    for answer in ["", "\n", "n\n", "yes, but not now\n"] {
        let refused = cluster.cli(["retire", "a/"]).stdin(answer).run().await.expect_code(1);
        assert_mentions(&refused.stderr, &["\"a/\"", "[y/N]", "nothing was retired", "--yes"]);
    }
    assert_eq!(cluster.member(1).get("a/1").await.unwrap(), "x");
    cluster.cli(["retire", "a/"]).stdin("Y\r\n").run().await.expect_code(0);
    assert_eq!(run(&cluster, "list --retired", 0).await.stdout, "a/\n");
    assert_eq!(run(&cluster, "list", 0).await.stdout, "");
}

#[tokio::test]
async fn status_shows_suspects_open_instances_lag_and_problems() {
    let cluster = Cluster::start(3).await;
    let status_when = async |what, members: fn(&Value) -> bool| {
        eventually(what, async || {
            let output = cluster.cli(["status", "--json"]).run().await;
            let status: Value = serde_json::from_str(&output.stdout).unwrap_or_default();
            if members(&status["members"]) { Ok((output.code, status)) } else { Err(status) }
        })
        .await
    };
    let voting = |members: &Value| (0..3).all(|index| members[index]["ready"] == true);
    let (code, status) = status_when("all to be ready", voting).await;
    assert_eq!((code, &status["members"][2]["endpoint"]), (0, &json!(cluster.endpoints()[2])));

    cluster.member(3).kill();
    cluster.member(1).decide_many("a/", 10).await;
    let (code, status) = status_when("member 3 to be missed", |members| {
        members[0]["suspects"] == json!([3])
            && members[0]["ready"] == true
            && members[2]["lag"] == 10
    })
    .await;
    assert_eq!((code, &status["members"][2]["state"]), (0, &json!("silent")));
    assert_mentions(&status["problems"].to_string(), &[&cluster.endpoints()[2], "refused"]);

    cluster.member(2).kill();
    cluster.member(1).propose_detached("open", "x").await;
    status_when("the majority to be missed", |members| members[0]["ready"] == false).await;
    let table = run(&cluster, "status", 1).await.stdout;
    let row = |start| {
        let line = table.lines().find(|line| line.starts_with(start)).unwrap();
        line.split_whitespace().take(7).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(row("MEMBER"), "MEMBER ENDPOINT STATE READY SUSPECTS OPEN LAG");
    assert_eq!(row("1 "), format!("1 {} voting no 2,3 1 0", cluster.endpoints()[0]));
    assert_eq!(row("3 "), "3 - silent - - - 10");
    assert_mentions(&table, &["Problems:", "member 1 is not ready", "majority"]);
}

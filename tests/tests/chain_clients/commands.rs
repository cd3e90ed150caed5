//! `yolmt key`, `lock get`, `lock watch` and `log`: what they print, and their exit codes.

use std::time::Duration;

use serde_json::{Value, json};
use yolmt_tests::{Cluster, Output, assert_mentions, eventually};

use crate::{client, wait_output};

/// Runs a command line whose words are split at spaces.
async fn run(cluster: &Cluster, line: &str, code: i32) -> Output {
    cluster.cli(line.split(' ')).run().await.expect_code(code)
}

async fn assert_json(cluster: &Cluster, line: &str, code: i32, expected: Value) {
    let output = run(cluster, &format!("{line} --json"), code).await;
    assert_eq!(serde_json::from_str::<Value>(&output.stdout).unwrap(), expected, "{line}");
    assert_eq!(output.stderr, "");
}

#[tokio::test]
async fn the_key_commands_tell_every_outcome_apart() {
    let cluster = &Cluster::start(1).await;
    assert_eq!(run(cluster, "key get a", 5).await.stdout, "");
    assert_json(cluster, "key get a", 5, json!({"key": "a", "exists": false})).await;
    assert_eq!(run(cluster, "key put a -1 --if-revision 0", 0).await.stdout, "1\n");
    assert_eq!(run(cluster, "key get a", 0).await.stdout, "-1");
    let entry = json!({"key": "a", "exists": true, "revision": 1, "value": "-1"});
    assert_json(cluster, "key get a", 0, entry.clone()).await;
    assert_json(cluster, "key list", 0, entry.clone()).await;
    let stale = run(cluster, "key put a x --if-revision 0", 3).await;
    assert_eq!(stale.stdout, "");
    assert_mentions(&stale.stderr, &["revision 1"]);
    let mut mismatch = entry;
    mismatch["outcome"] = "mismatch".into();
    assert_json(cluster, "key delete a --if-revision 2", 3, mismatch).await;
    let applied = json!({"key": "a", "outcome": "applied", "revision": 2});
    assert_json(cluster, "key put a x --fencing-token 5", 0, applied).await;
    assert_mentions(&run(cluster, "key put a y --fencing-token 4", 7).await.stderr, &["fencing"]);
    let fenced = json!({"key": "a", "outcome": "fenced"});
    assert_json(cluster, "key delete a --fencing-token 4", 7, fenced).await;

    let put = cluster.cli(["key", "put", "a\x1b[2J", "-"]).stdin(b"\xff\t\n");
    put.run().await.expect_code(0);
    assert_eq!(cluster.cli(["key", "get", "a\x1b[2J"]).run().await.stdout_bytes, b"\xff\t\n");
    let listed = run(cluster, "key list a", 0).await.stdout;
    assert_eq!(listed, "a\t2\tx\na\\u{1b}[2J\t1\t\\xff\\t\\n\n");

    let position = cluster.scratch().join("position");
    let all =
        cluster.cli(["key", "watch", "--prefix", "a", "--resume-file"]).arg(&position).spawn();
    let one = cluster.cli(["key", "watch", "a", "--json"]).spawn();
    wait_output(&all, "put\ta\t2\tx\n").await;
    wait_output(&one, "\n").await;
    assert_eq!(run(cluster, "key delete a", 0).await.stdout, "");
    wait_output(&all, "delete\ta\t3\n").await;
    wait_output(&one, "false,\"revision\":3}\n").await;
    let lines = [
        r#"{"key":"a","exists":true,"revision":2,"value":"x"}"#,
        r#"{"key":"a","exists":false,"revision":3}"#,
    ];
    assert_eq!(one.stdout().lines().collect::<Vec<_>>(), lines);
    eventually("a saved position", async || position.exists()).await;

    run(cluster, "retire a --yes", 0).await;
    assert_eq!(all.wait_exit().await.code(), Some(6));
    for line in ["key get a", "key put a x", "lock get a", "lock run a -- true", "log append a x"] {
        assert_mentions(&run(cluster, line, 6).await.stderr, &["retired"]);
    }
}

#[tokio::test]
async fn the_log_commands_tell_every_outcome_apart() {
    let cluster = &Cluster::start(1).await;
    assert_eq!(run(cluster, "log read a", 0).await.stdout, "");
    let follower = cluster.cli(["log", "read", "a", "--follow"]).spawn();
    assert_eq!(run(cluster, "log append a x -1 --if-offset 0", 0).await.stdout, "0\n");
    assert_mentions(&run(cluster, "log append a y --if-offset 0", 3).await.stderr, &["is 2"]);
    let mismatch = json!({"log": "a", "outcome": "mismatch", "next_offset": 2});
    assert_json(cluster, "log append a y --if-offset 0", 3, mismatch).await;
    let applied = json!({"log": "a", "outcome": "applied", "offset": 2});
    assert_json(cluster, "log append a y --fencing-token 5", 0, applied).await;
    run(cluster, "log append a z --fencing-token 4", 7).await;
    cluster.cli(["log", "append", "a", "-"]).stdin(b"\xff\n").run().await.expect_code(0);
    let all = "0\tx\n1\t-1\n2\ty\n3\t\\xff\\n\n";
    assert_eq!(run(cluster, "log read a", 0).await.stdout, all);
    wait_output(&follower, all).await;
    let last = json!({"log": "a", "offset": 3, "value_base64": "/wo="});
    assert_json(cluster, "log read a --from 3", 0, last).await;

    assert_json(cluster, "log trim a --before 3", 0, json!({"log": "a", "trimmed_before": 3}))
        .await;
    assert_eq!(run(cluster, "log get a", 0).await.stdout, "3\t4\n");
    let bounds = json!({"log": "a", "first_offset": 3, "next_offset": 4});
    assert_json(cluster, "log get a", 0, bounds).await;
    assert_eq!(run(cluster, "log read a", 0).await.stdout, "3\t\\xff\\n\n");
    for line in ["log read a --from 2", "log trim a --before 5"] {
        assert_mentions(&run(cluster, line, 9).await.stderr, &["out of range"]);
    }
}

#[tokio::test]
async fn lock_get_and_watch_show_the_holder() {
    let cluster = &Cluster::start(1).await;
    assert_eq!(run(cluster, "lock get a", 5).await.stdout, "");
    assert_json(cluster, "lock get a", 5, json!({"lock": "a", "held": false})).await;
    let watch = cluster.cli(["lock", "watch", "a"]).spawn();
    wait_output(&watch, "free\n").await;

    let lock = client(cluster).lock("a").ttl(Duration::from_secs(60)).label("\x1b").value("x\ty");
    let guard = lock.acquire().await.unwrap();
    let (token, holder) = (guard.token(), guard.grant().holder.clone());
    let line = format!("{token}\t{}\tx\\ty\n", holder.escape_default());
    assert_eq!(run(cluster, "lock get a", 0).await.stdout, line);
    let held = json!({
        "lock": "a", "held": true, "token": token, "holder": holder, "ttl_ms": 60_000,
        "value": "x\ty",
    });
    assert_json(cluster, "lock get a", 0, held).await;
    wait_output(&watch, &line).await;
    guard.release().await.unwrap();
    wait_output(&watch, &format!("free\nheld\t{line}free\n")).await;
}

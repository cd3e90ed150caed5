//! Runs the examples of docs/recipes.md, as they stand and then in races.

use std::process::Command;

use yolmt_tests::{Cluster, Process, binary};

const PAGE: &str = include_str!("../../docs/recipes.md");

fn blocks(language: &str) -> Vec<&'static str> {
    PAGE.split("```").filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

async fn bash(cluster: &Cluster, script: &str) -> String {
    let mut command = Command::new("bash");
    let prelude = r#"set -euo pipefail; yolmt() { "$0" "$@"; }"#;
    command.arg("-c").arg(format!("{prelude}\n{script}")).arg(binary());
    command.env("YOLMT_ENDPOINTS", cluster.endpoints().join(",")).env("YOLMT_TIMEOUT", "60s");
    let process = Process::spawn("a recipe", command);
    assert!(process.wait_exit().await.success());
    process.stdout()
}

/// Checks recipe number `index`, then runs `contender` with its functions for 5 rounds of 6
/// rivals, `$round` and `$rival`. A member is killed halfway. Returns each round's lines.
async fn race(index: usize, contender: &str) -> Vec<Vec<String>> {
    let cluster = Cluster::start(3).await;
    let (scripts, outputs) = (blocks("sh"), blocks("text"));
    assert_eq!((scripts.len(), outputs.len()), (3, 3));
    let script = format!(
        "{}\nfor round in 101 102 103 104 105; do
            echo ---
            for rival in 1 2 3 4 5 6; do {{ {contender}; }} & done
            if ((round == 103)); then kill -KILL {}; fi
            wait
        done",
        scripts[index],
        cluster.member(1).process().pid()
    );
    let output = bash(&cluster, &script).await;
    let mut parts = output.split("---\n");
    assert_eq!(parts.next().unwrap(), outputs[index]);
    let rounds: Vec<_> = parts.map(|part| part.lines().map(String::from).collect()).collect();
    assert_eq!(rounds.len(), 5);
    rounds
}

#[tokio::test]
async fn each_job_is_claimed_exactly_once() {
    for winners in race(0, "claim $round worker-$rival && echo $rival").await {
        assert_eq!(winners.len(), 1, "{winners:?}");
    }
}

#[tokio::test]
async fn everyone_gets_the_same_outcome_of_a_transaction() {
    let contender = r#"wishes=(commit abort); echo "$(settle $round ${wishes[rival % 2]})""#;
    for outcomes in race(1, contender).await {
        assert!(outcomes == ["commit"; 6] || outcomes == ["abort"; 6], "{outcomes:?}");
    }
}

#[tokio::test]
async fn each_term_has_one_leader() {
    for leaders in race(2, "campaign $round node-$rival && echo $rival").await {
        assert_eq!(leaders.len(), 1, "{leaders:?}");
    }
}

//! Runs the examples of docs/recipes.md, as they stand and then in races.

use std::process::Command;

use yolmt_tests::{Cluster, Process, binary};

const PAGE: &str = include_str!("../../docs/recipes.md");

fn blocks(language: &str) -> Vec<&'static str> {
    PAGE.split("```").filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

async fn bash(cluster: &Cluster, script: &str) -> String {
    let mut command = Command::new("bash");
    command.arg("-c").arg(format!("set -euo pipefail\n{script}")).current_dir(cluster.scratch());
    std::os::unix::fs::symlink(binary(), cluster.scratch().join("yolmt")).unwrap();
    let path = format!("{}:{}", cluster.scratch().display(), std::env::var("PATH").unwrap());
    command.env("PATH", path);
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
    assert_eq!((scripts.len(), outputs.len()), (6, 6));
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
    for winners in race(0, "claim $round -h$rival && echo $rival").await {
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

#[tokio::test]
async fn a_cron_job_runs_once_for_each_day() {
    for reports in race(3, "nightly 2027-$round").await {
        assert_eq!(reports.len(), 1, "{reports:?}");
    }
}

#[tokio::test]
async fn a_service_is_listed_until_it_stops_announcing_itself() {
    let cluster = Cluster::start(1).await;
    assert_eq!(bash(&cluster, blocks("sh")[4]).await, blocks("text")[4]);
}

#[tokio::test]
async fn one_of_the_rival_changes_to_a_configuration_wins() {
    // The recipe leaves revision 2, and each round adds one.
    let contender = "change $((round - 99)) level=$rival 2>/dev/null && echo $rival";
    for winners in race(5, contender).await {
        assert_eq!(winners.len(), 1, "{winners:?}");
    }
}

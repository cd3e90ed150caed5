//! `yolmt simulate`, as a user runs it.

use yolmt_tests::{Cli, Host, assert_mentions, eventually};

fn simulate(options: &str) -> Cli {
    Cli::new(["simulate"].into_iter().chain(options.split_whitespace()))
}

#[tokio::test]
async fn prints_the_distribution_of_steps_and_rounds() {
    let output = simulate("--algorithm chandra-toueg --delivery 1 --up 1 --runs 20").run().await;
    let stdout = output.expect_code(0).stdout;
    let words = stdout.split_whitespace().collect::<Vec<_>>().join(" ");
    assert_mentions(
        &words,
        &["no violation in 20 runs", "steps 5 5 5 5 5", "rounds", "5 to 8 20 #"],
    );
}

#[tokio::test]
async fn a_seed_replays_a_run_of_any_model() {
    for model in ["crash-stop", "lockstep", "probabilistic", "eager", "lasting", "chains"] {
        let trace = async |seed| {
            let options = format!("--model {model} --size 5 --seed {seed} --trace");
            simulate(&options).run().await.expect_code(0).stdout
        };
        let first = trace(7).await;
        assert_mentions(&first, &["sends Vote(round 1, ", "DECIDES"]);
        assert_eq!(first, trace(7).await);
        assert_ne!(first, trace(8).await);
    }
}

#[tokio::test]
async fn the_lasting_model_is_another_than_the_eager_one() {
    let output = simulate("--model lasting --size 5 --algorithm indulgent,chandra-toueg --runs 3");
    let stdout = output.run().await.expect_code(0).stdout;
    assert_mentions(&stdout, &["lasting model, size 5: no violation in 3 runs"]);
    let trace = async |model| {
        simulate(&format!("--model {model} --size 5 --trace")).run().await.expect_code(0).stdout
    };
    assert!(trace("lasting").await != trace("eager").await);
}

#[tokio::test]
async fn writes_csv_and_a_plot() {
    let directory = tempfile::tempdir().unwrap();
    let (csv, svg) = (directory.path().join("runs.csv"), directory.path().join("steps.svg"));
    let command = simulate("--algorithm indulgent,chandra-toueg --runs 10 --variation 0.5");
    command.arg("--csv").arg(&csv).arg("--plot").arg(&svg).run().await.expect_code(0);
    let (csv, svg) = (std::fs::read_to_string(csv).unwrap(), std::fs::read_to_string(svg).unwrap());
    assert_eq!(csv.lines().count(), 1 + 2 * 6 * 10);
    assert!(csv.lines().all(|line| line.split(',').count() == 10));
    // The twelve medians, and the legend.
    assert_eq!(svg.matches("<circle").count(), 14);

    let last: Vec<_> = csv.lines().last().unwrap().split(',').collect();
    assert_eq!(last[..8], ["chandra-toueg", "probabilistic", "3", "0.5", "0.9", "0.5", "0", "10"]);
    let replay = "--algorithm chandra-toueg --delivery 0.5 --variation 0.5 --seed 10 --trace";
    let trace = simulate(replay).run().await.expect_code(0).stdout;
    assert!(trace.ends_with(&format!("steps: {}, rounds: {}\n", last[8], last[9])));
}

#[tokio::test]
async fn an_algorithm_behind_a_url_runs_as_it_does_built_in() {
    let host = Host::reserve();
    let address = host.address().to_string();
    let server = Cli::new(["algorithm", "serve", "chandra-toueg", "--listen", &address]).spawn();
    eventually("the algorithm to listen", async || server.stderr().contains("serving")).await;
    let url = format!("http://{address}");
    let run = async |algorithm: &str, options| {
        simulate(&format!("--algorithm {algorithm} {options}")).run().await.expect_code(0).stdout
    };
    for options in ["--runs 100", "--model chains --runs 2", "--model lockstep --size 5 --trace"] {
        assert_eq!(run(&url, options).await, run("chandra-toueg", options).await);
    }
    let both = run(&format!("chandra-toueg,{url}"), "--runs 1").await;
    assert_mentions(&both, &["\nchandra-toueg, delivery", &format!("\nchandra-toueg at {url}, ")]);

    // Deep rounds never run out of new steps to ask for.
    let endless = simulate(&format!("--algorithm {url} --size 9 --up 0.6 --runs 10000000")).spawn();
    let threads = || std::fs::read_dir(format!("/proc/{}/task", endless.pid())).unwrap().count();
    eventually("the runs to begin", async || threads() > 32).await;
    server.kill();
    assert_eq!(endless.wait_exit().await.code(), Some(1));
    assert_mentions(&endless.stderr(), &["cannot go on with chandra-toueg"]);
    let output = simulate(&format!("--algorithm {url}")).run().await;
    assert_mentions(&output.expect_code(1).stderr, &["cannot connect"]);
}

#[tokio::test]
async fn counts_the_runs_that_it_gives_up() {
    let output = simulate("--algorithm chandra-toueg --max-steps 2 --runs 5").run().await;
    assert_mentions(&output.expect_code(0).stdout, &["5 runs were given up"]);
}

#[tokio::test]
async fn names_what_is_wrong_with_its_options() {
    for (options, code, cause) in [
        ("--delivery 0", 2, "above 0"),
        ("--up NaN", 2, "at most 1"),
        ("--size 10", 2, "--size"),
        ("--runs 0", 2, "--runs"),
        ("--algorithm paxos", 2, "chandra-toueg"),
        ("--algorithm localhost:1", 2, "the scheme is missing"),
        (&format!("--plot /dev/null --algorithm {}", ["indulgent"; 8].join(",")), 2, "at most 7"),
        ("--size 4 --dying 2", 2, "a majority of 4 must stay"),
        ("--model eager --up 0.5", 2, "--up needs --model probabilistic"),
        ("--trace --delivery 1,0.5", 2, "one --delivery"),
        ("--csv /dev/null/runs.csv", 1, "cannot write /dev/null/runs.csv"),
    ] {
        assert_mentions(&simulate(options).run().await.expect_code(code).stderr, &[cause]);
    }
}

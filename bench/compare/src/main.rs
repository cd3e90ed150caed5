//! Benchmarks yolmt and etcd side by side, on one machine and with one load generator.

mod cluster;
mod etcd;
mod measure;
mod output;
mod plan;
mod scenario;
mod services;
mod summary;
mod transport;
mod yolmt;

use std::{fs, path::PathBuf, process::ExitCode, time::Duration};

use anyhow::{Context, Result, bail, ensure};
use clap::{Parser, ValueEnum, value_parser};
use tokio::signal::unix::{SignalKind, signal};

use crate::{
    cluster::Rig,
    measure::{Scale, measure},
    output::{
        Results,
        machine::{Machine, version},
        number,
    },
    plan::Trial,
    scenario::{Row, Scenario},
    summary::{Outcome, Sample},
};

#[global_allocator]
static ALLOCATOR: tikv_jemallocator::Jemalloc = tikv_jemallocator::Jemalloc;

/// Benchmarks yolmt and etcd side by side
///
/// Exits 1 if a trial fails. A missed target shows in the table and is no failure.
#[derive(Parser)]
#[command(args_override_self = true)]
struct Args {
    /// The scenarios to run [default: all]
    scenarios: Vec<Scenario>,
    /// How often each trial runs [default: 3; 1 for syncs, idle, backlog, keep-locks and key-growth]
    #[arg(long, value_parser = value_parser!(u32).range(1..=100))]
    repeats: Option<u32>,
    /// How long a trial measures, after a quarter as long of warm-up
    #[arg(long, default_value_t = 4, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// Growth compares this many stored decisions with 10 times as many
    #[arg(long, default_value_t = 300_000, value_parser = value_parser!(u64).range(1..=1 << 32))]
    stored: u64,
    /// Key-growth compares this many keys with 10 times as many
    #[arg(long, default_value_t = 100_000, value_parser = value_parser!(u64).range(1..=1 << 32))]
    keys: u64,
    /// How long keep-locks renews its locks
    #[arg(long, default_value_t = 600, value_parser = value_parser!(u64).range(3..=86_400))]
    lock_seconds: u64,
    /// Leave out etcd's trials, and so the ratios to it
    #[arg(long)]
    without_etcd: bool,
    /// An extra argument for every `yolmt serve`; may be repeated
    #[arg(long, value_name = "ARGUMENT", allow_hyphen_values = true)]
    serve_arg: Vec<String>,
    /// The yolmt program
    #[arg(long, default_value = "target/release/yolmt")]
    yolmt: PathBuf,
    /// The etcd program itself; a wrapper would take the signals meant for it
    #[arg(long, default_value = "etcd")]
    etcd: PathBuf,
    /// Where the clusters keep their data while they run
    #[arg(long, default_value = "target/bench")]
    data_dir: PathBuf,
    /// Where results.json, results.md and results.svg go
    #[arg(long, default_value = "target/bench")]
    out: PathBuf,
}

// One thread: the generator takes as little as it can from the cluster, and the children's
// parent-death signal is tied to the thread that starts them.
#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    let Err(error) = compare(Args::parse()).await else { return ExitCode::SUCCESS };
    eprintln!("error: {error:#}");
    ExitCode::FAILURE
}

async fn compare(args: Args) -> Result<()> {
    let rows = rows(&args.scenarios);
    let mut trials = scenario::schedule(&rows, args.repeats);
    trials.retain(|(_, trial)| !(args.without_etcd && trial.system.is_etcd()));
    for directory in [&args.data_dir, &args.out] {
        fs::create_dir_all(directory)
            .with_context(|| format!("cannot create {}", directory.display()))?;
    }
    let mut versions = vec![version(&args.yolmt)?];
    if trials.iter().any(|(_, trial)| trial.system.is_etcd()) {
        versions.push(version(&args.etcd)?);
    }
    let machine = Machine::describe(&args.data_dir)?;
    let Args { yolmt, etcd, data_dir, serve_arg: serve_args, seconds, stored, .. } = args;
    let Args { keys, lock_seconds, .. } = args;
    let rig = Rig { yolmt, etcd, data_dir, serve_args: serve_args.clone() };
    let [duration, lock_duration] = [seconds, lock_seconds].map(Duration::from_secs);
    let scale = Scale { duration, stored, keys, lock_duration };

    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut samples = Vec::new();
    // Dropping a trial ends its cluster, and the finished ones are still reported.
    tokio::select! {
        biased;
        _ = interrupt.recv() => {}
        _ = terminate.recv() => {}
        () = run(&rig, &trials, scale, &mut samples) => {}
    }

    let rows = rows.into_iter().map(|row| Outcome::new(row, &samples)).collect();
    let results = Results {
        machine,
        versions,
        serve_args,
        seconds,
        stored,
        keys,
        lock_seconds,
        rows,
        samples,
    };
    print!("{}", results.markdown());
    results.write(&args.out)?;
    eprintln!("wrote results.json, results.md and results.svg to {}", args.out.display());
    if results.samples.len() < trials.len() {
        bail!("interrupted after {} of {} trials", results.samples.len(), trials.len());
    }
    let failed = results.samples.iter().filter(|sample| sample.error.is_some()).count();
    ensure!(failed == 0, "{failed} of {} trials failed", trials.len());
    Ok(())
}

fn rows(chosen: &[Scenario]) -> Vec<Row> {
    let all = Scenario::value_variants().iter();
    all.filter(|one| chosen.is_empty() || chosen.contains(one)).flat_map(|one| one.rows()).collect()
}

async fn run(rig: &Rig, trials: &[(u32, Trial)], scale: Scale, samples: &mut Vec<Sample>) {
    for (count, &(repeat, trial)) in (1..).zip(trials) {
        eprint!("[{count}/{}] {}; {}: ", trials.len(), trial.work.label(), trial.system.label());
        let (figures, error) = match measure(rig, trial, scale).await {
            Ok(figures) => (figures, None),
            Err(error) => (Default::default(), Some(format!("{error:#}"))),
        };
        let first = figures.iter().take(3);
        let first: Vec<_> = first.map(|(it, n)| format!("{} {}", number(*n), it.label())).collect();
        eprintln!("{}", error.clone().unwrap_or(first.join("; ")));
        samples.push(Sample { trial, repeat, figures, error });
    }
}

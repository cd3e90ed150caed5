//! `yolmt algorithm check`.

use std::{
    io::Write as _,
    ops::ControlFlow,
    path::PathBuf,
    process::ExitCode,
    time::{Duration, Instant},
};

use anyhow::Context as _;
use clap::value_parser;
use indicatif::{ProgressBar, ProgressStyle};
use yolmt_core::{
    limits::MAX_MEMBERS,
    sim::{self, Findings, Progress, Search, Subject},
};

use super::{
    choice::{Choice, RemoteArgs},
    page,
};
use crate::{
    cli::{terminal::note, whole_file::WholeFile},
    serve::units,
};

const VIOLATION: u8 = 1;
const COULD_NOT_CHECK: u8 = 2;

/// The length of the progress bar.
const BAR_UNITS: u64 = 1000;

#[derive(clap::Args)]
pub struct Args {
    /// http://HOST:PORT, https://HOST:PORT, unix:///PATH, or the name of a built-in algorithm
    #[arg(value_name = "URL|NAME", value_parser = Choice::parse)]
    algorithm: Choice,
    /// The numbers of processes, each from 1 to 9 [default: 1 to 7]
    #[arg(long, value_name = "N,...", value_delimiter = ',')]
    #[arg(value_parser = value_parser!(u32).range(1..=MAX_MEMBERS as i64))]
    size: Vec<u32>,
    /// Search for this long, in place of the default effort
    #[arg(long, value_name = "DURATION", value_parser = units::any_duration)]
    time: Option<Duration>,
    /// Do this many runs, in place of the default effort; with --time, whichever ends first
    #[arg(long, value_parser = value_parser!(u64).range(1..))]
    runs: Option<u64>,
    /// The seed of the first run; each later run takes the next number
    #[arg(long, default_value_t = Search::default().seed)]
    seed: u64,
    /// Write the result as an HTML page, with the space-time diagram of a violation
    #[arg(long, value_name = "FILE")]
    report: Option<PathBuf>,
    #[command(flatten)]
    remote: RemoteArgs,
}

pub fn run(args: &Args) -> ExitCode {
    match check(args) {
        Ok(findings) => findings.report.counterexample.map_or(0, |_| VIOLATION).into(),
        Err(error) => {
            note(format_args!("error: {error:#}"));
            COULD_NOT_CHECK.into()
        }
    }
}

fn check(args: &Args) -> anyhow::Result<Findings> {
    args.remote.require_use(std::slice::from_ref(&args.algorithm))?;
    // A path that cannot be written should fail now, and not after the runs.
    let report = args.report.as_deref().map(|path| {
        let cannot = move || format!("cannot write {}", path.display());
        WholeFile::create(path).with_context(cannot).map(|file| (file, cannot))
    });
    let report = report.transpose()?;
    let findings = match &args.algorithm {
        Choice::BuiltIn(algorithm) => search(*algorithm, args)?,
        Choice::Remote(address) => search(args.remote.connect(address)?, args)?,
    };
    // The page goes first, since the reader of a long text may hang up.
    let written = report.map(|(mut file, cannot)| {
        let written = file.write_all(page::of(&findings).as_bytes());
        written.and_then(|()| file.finish()).with_context(cannot)
    });
    println!("{findings}");
    written.transpose()?;
    Ok(findings)
}

fn search<S: Subject>(mut subject: S, args: &Args) -> anyhow::Result<Findings>
where
    S::Error: std::error::Error + Send + Sync + 'static,
{
    let mut search = Search::default();
    (search.seed, search.sizes) = (args.seed, args.size.clone());
    if args.runs.is_some() || args.time.is_some() {
        (search.runs, search.work) = (args.runs.unwrap_or(u64::MAX), u64::MAX);
    }
    let style = ProgressStyle::with_template("{wide_bar} {msg} runs")?;
    let (bar, started) = (ProgressBar::new(BAR_UNITS).with_style(style), Instant::now());
    let findings = sim::search(&mut subject, &search, |Progress { runs, work }| {
        let time = args.time.map_or(0.0, |time| started.elapsed().div_duration_f64(time));
        let share =
            time.max(runs as f64 / search.runs as f64).max(work as f64 / search.work as f64);
        bar.set_position((share * BAR_UNITS as f64) as u64);
        bar.set_message(runs.to_string());
        // However short the time, a pass must rest on some run.
        if time < 1.0 || runs == 0 { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    bar.finish_and_clear();
    Ok(findings?)
}

//! `yolmt import`: loads an export by proposing it, so it can never overturn a decision.

use std::{
    fs::File,
    io::{self, BufReader, Seek, Write},
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use tokio::task::JoinSet;
use yolmt_client::{Client, Error};
use yolmt_core::Name;

use super::{
    record::{Record, Records},
    retired::Retired,
};
use crate::cli::{
    block_on,
    connection::Connection,
    exit,
    output::{Format, json_line},
    terminal::{Escaped, note},
};

/// A batch is sent once it holds this much. One more value of 1 MiB keeps it well under 4 MiB.
const BATCH_BYTES: usize = 1 << 20;
const BATCHES_IN_FLIGHT: usize = 4;
const RETIREMENTS_IN_FLIGHT: usize = 64;
/// Longer than for other commands: a batch is a thousand calls' work.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
const BAR: &str = "{wide_bar} {human_pos}/{human_len} records, {eta} left";

#[derive(clap::Args)]
pub struct Args {
    /// What `yolmt export` wrote; "-" reads standard input
    file: PathBuf,
    /// The most proposals in one call; lower it for members with small limits
    #[arg(long, value_name = "COUNT", default_value_t = 1024, value_parser = clap::value_parser!(u16).range(1..=1024))]
    batch_size: u16,
    /// Import an export that lacks its end, and so probably its retirements
    #[arg(long)]
    allow_partial: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

struct Entry {
    line: u64,
    name: Name,
    value: Bytes,
}

#[derive(Clone, Copy)]
enum Fate {
    InPlace,
    Conflict,
    Retired,
}

#[derive(Default, Serialize)]
struct Totals {
    /// Decisions that the cluster now holds as the file has them, new or not.
    decisions: u64,
    retirements: u64,
    /// Decisions under a retired prefix.
    skipped: u64,
    conflicts: u64,
}

struct Import {
    client: Client,
    format: Format,
    bar: ProgressBar,
    totals: Totals,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let client = args.connection.client()?;
    let path = if args.file == Path::new("-") { Path::new("standard input") } else { &args.file };
    let path = path.display();
    let file = open(&args.file).with_context(|| format!("cannot read {path}"))?;
    let (decisions, retirements) = count(&file, args.allow_partial)
        .with_context(|| format!("nothing was imported from {path}"))?;
    let bar = ProgressBar::new(decisions + retirements)
        .with_style(ProgressStyle::with_template(BAR)?)
        .with_finish(ProgressFinish::AndClear);
    let patient = client.with_timeout(args.connection.timeout.unwrap_or(DEFAULT_TIMEOUT));
    let mut import =
        Import { client: patient, format: args.format, bar, totals: Totals::default() };
    block_on(async {
        // With the usual time-out, so that a mistyped endpoint does not take a minute to show.
        client.status().await?;
        // First, so that an import which stops halfway has left no retired name open.
        if retirements > 0 {
            import.retire(records(&file)?).await?;
        }
        import.propose(records(&file)?, args.batch_size.into()).await
    })
    .context("the import stopped, and is safe to run again")?;
    if decisions + retirements == 0 {
        note(format_args!("warning: {path} holds no records; did the export fail?"));
    }
    import.finish()
}

/// Opens the input so that it can be read more than once.
fn open(path: &Path) -> io::Result<File> {
    let mut stream: Box<dyn io::Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        let file = File::open(path)?;
        if file.metadata()?.is_file() {
            return Ok(file);
        }
        Box::new(file)
    };
    let mut copy = tempfile::tempfile()?;
    io::copy(&mut stream, &mut copy)?;
    Ok(copy)
}

fn records(mut file: &File) -> anyhow::Result<Records<'_>> {
    file.rewind()?;
    Records::new(BufReader::with_capacity(64 << 10, file))
}

/// Checks every line before anything is decided, since nothing can be taken back.
fn count(file: &File, allow_partial: bool) -> anyhow::Result<(u64, u64)> {
    let (mut records, mut decisions, mut retirements) = (records(file)?, 0, 0);
    while let Some((_, record)) = records.next()? {
        match record {
            Record::Decision(..) => decisions += 1,
            Record::Retirement(_) => retirements += 1,
        }
    }
    if records.markers.lacks_an_end() {
        let gap = "an export is cut short: its last line is missing, and retirements come last";
        ensure!(allow_partial, "{gap}; --allow-partial imports what is there");
        note(format_args!("warning: {gap}"));
    } else if records.markers.lacks_a_beginning() {
        note("warning: the first line of an export is missing, and perhaps more");
    }
    Ok((decisions, retirements))
}

impl Import {
    async fn retire(&mut self, mut records: Records<'_>) -> anyhow::Result<()> {
        let mut calls = JoinSet::new();
        loop {
            while calls.len() < RETIREMENTS_IN_FLIGHT
                && let Some((line, record)) = records.next()?
            {
                if let Record::Retirement(prefix) = record {
                    let client = self.client.clone();
                    calls.spawn(async move { (line, client.retire(&*prefix).await) });
                }
            }
            let Some((line, result)) = calls.join_next().await.transpose()? else { return Ok(()) };
            result.with_context(|| format!("line {line}"))?;
            self.totals.retirements += 1;
            self.bar.inc(1);
        }
    }

    async fn propose(&mut self, mut records: Records<'_>, batch_size: usize) -> anyhow::Result<()> {
        // Only a short cut: `settle` copes with any retirement that this list lacks.
        let mut retired = Retired::default();
        let mut pages = self.client.list_retirements();
        while let Some(page) = pages.next().await? {
            retired.extend(page);
        }
        let mut calls = JoinSet::new();
        loop {
            while calls.len() < BATCHES_IN_FLIGHT
                && let Some(batch) = self.next_batch(&mut records, &retired, batch_size)?
            {
                calls.spawn(settle(self.client.clone(), batch));
            }
            let Some(settled) = calls.join_next().await else { return Ok(()) };
            settled??.iter().try_for_each(|(entry, fate)| self.record(entry, *fate))?;
        }
    }

    fn next_batch(
        &mut self,
        records: &mut Records,
        retired: &Retired,
        batch_size: usize,
    ) -> anyhow::Result<Option<Vec<Entry>>> {
        let (mut batch, mut bytes) = (Vec::new(), 0);
        while batch.len() < batch_size
            && bytes < BATCH_BYTES
            && let Some((line, record)) = records.next()?
        {
            let Record::Decision(name, value) = record else { continue };
            let entry = Entry { line, name, value };
            if retired.covers(&entry.name) {
                self.record(&entry, Fate::Retired)?;
            } else {
                bytes += entry.name.len() + entry.value.len();
                batch.push(entry);
            }
        }
        Ok(Some(batch).filter(|batch| !batch.is_empty()))
    }

    fn record(&mut self, Entry { line, name, .. }: &Entry, fate: Fate) -> io::Result<()> {
        self.bar.inc(1);
        match fate {
            Fate::InPlace => self.totals.decisions += 1,
            Fate::Retired => self.totals.skipped += 1,
            Fate::Conflict => {
                self.totals.conflicts += 1;
                let out = &mut io::stdout();
                self.bar.suspend(|| match self.format.json {
                    true => json_line(out, &serde_json::json!({ "conflict": name, "line": line })),
                    false => {
                        let name = Escaped(name.as_bytes());
                        writeln!(out, "line {line}: already decided otherwise: {name}")
                    }
                })?;
            }
        }
        Ok(())
    }

    fn finish(self) -> anyhow::Result<ExitCode> {
        self.bar.finish_and_clear();
        let Totals { decisions, retirements, skipped, conflicts } = self.totals;
        if self.format.json {
            json_line(&mut io::stdout(), &self.totals)?;
        } else {
            writeln!(
                io::stdout(),
                "decisions: {decisions}, retirements: {retirements}, \
                 skipped as retired: {skipped}, conflicts: {conflicts}"
            )?;
        }
        Ok(if conflicts > 0 { exit::LOST.into() } else { ExitCode::SUCCESS })
    }
}

/// Proposes a batch. One retired name fails a whole call, and so do rival values that are too
/// large to return together, so such a call is halved until the cause stands alone.
async fn settle(client: Client, batch: Vec<Entry>) -> Result<Vec<(Entry, Fate)>, Error> {
    let mut fates = Vec::with_capacity(batch.len());
    let mut parts = vec![&batch[..]];
    while let Some(part) = parts.pop() {
        let proposals: Vec<_> =
            part.iter().map(|entry| (entry.name.to_string(), entry.value.clone())).collect();
        match client.propose_batch(proposals).await {
            Ok(outcomes) => fates.extend(
                outcomes.iter().map(|it| if it.chosen { Fate::InPlace } else { Fate::Conflict }),
            ),
            Err(Error::Retired(_) | Error::TooLarge(_)) if part.len() > 1 => {
                let (first, second) = part.split_at(part.len() / 2);
                parts.extend([second, first]);
            }
            Err(Error::Retired(_)) => fates.push(Fate::Retired),
            Err(error) => return Err(error),
        }
    }
    Ok(batch.into_iter().zip(fates).collect())
}

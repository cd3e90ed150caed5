//! `yolmt import`: loads an export by proposing it, so it can never overturn a decision.

use std::{
    fs::File,
    io::{self, BufReader, Seek},
    path::{Path, PathBuf},
    process::ExitCode,
    time::Duration,
};

use anyhow::{Context, ensure};
use bytes::Bytes;
use tokio::task::JoinSet;
use yolmt_client::{Client, Error};
use yolmt_core::{Name, chain::Kind, limits::MAX_RESTORED_NUMBER};

use super::{
    log_order::LogOrder,
    members::Members,
    record::{Record, Records},
    report::{Fate, Report},
    restore::{MAX_CALLS_IN_FLIGHT, Restore},
    retired::Retired,
};
use crate::cli::{block_on, connection::Common, terminal::note};

/// A batch is sent once it holds this much. One more value of 1 MiB keeps it well under 4 MiB.
const BATCH_BYTES: usize = 1 << 20;
const BATCHES_IN_FLIGHT: usize = 4;
const RETIREMENTS_IN_FLIGHT: usize = 64;
/// Longer than for other commands: a batch is a thousand calls' work.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Args {
    /// What `yolmt export` wrote; "-" reads standard input
    file: PathBuf,
    /// The most proposals in one call, and keys, locks and logs at once; lower it for members with small limits
    #[arg(long, value_name = "COUNT", default_value_t = 1024, value_parser = clap::value_parser!(u16).range(1..=1024))]
    batch_size: u16,
    /// Import an export that lacks its end, and so probably its retirements
    #[arg(long)]
    allow_partial: bool,
    /// Add this to each lock's token, to get past the grants that came after the export
    #[arg(long, value_name = "COUNT")]
    raise_tokens_by: Option<u64>,
    #[command(flatten)]
    common: Common,
}

struct Entry {
    line: u64,
    name: Name,
    value: Bytes,
}

/// How many lines of some kinds a file has.
#[derive(Default)]
struct Contents {
    records: u64,
    retirements: u64,
    states: u64,
    locks: u64,
}

struct Import {
    client: Client,
    report: Report,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let client = args.common.connection.client()?;
    let path = if args.file == Path::new("-") { Path::new("standard input") } else { &args.file };
    let path = path.display();
    let file = open(&args.file).with_context(|| format!("cannot read {path}"))?;
    let token_margin = args.raise_tokens_by.unwrap_or(0);
    let contents = count(&file, args.allow_partial, token_margin)
        .with_context(|| format!("nothing was imported from {path}"))?;
    let timeout = args.common.connection.timeout.unwrap_or(DEFAULT_TIMEOUT);
    let report = Report::new(args.common.format, contents.records)?;
    let mut import = Import { client: client.with_timeout(timeout), report };
    let batch_size = usize::from(args.batch_size);
    block_on(async {
        // With the usual time-out, so that a mistyped endpoint does not take a minute to show.
        client.status().await?;
        // First, so that an import which stops halfway has left no retired name open.
        if contents.retirements > 0 {
            import.retire(records(&file)?).await?;
        }
        import.propose(records(&file)?, batch_size).await?;
        if contents.states > 0 {
            let members = Members(import.client.clone());
            let restore =
                Restore::new(members, &mut import.report, batch_size.min(MAX_CALLS_IN_FLIGHT));
            restore.run(records(&file)?, token_margin).await?;
        }
        anyhow::Ok(())
    })
    .context("the import stopped, and is safe to run again")?;
    if contents.records == 0 {
        note(format_args!("warning: {path} holds no records; did the export fail?"));
    }
    if contents.locks > 0 && args.raise_tokens_by.is_none() {
        note(
            "warning: a token that was granted after the export can be granted again; if there \
             may be any, run this again with --raise-tokens-by",
        );
    }
    import.report.finish()
}

/// Opens the input so that it can be read more than once.
fn open(path: &Path) -> anyhow::Result<File> {
    let mut stream: Box<dyn io::Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        let file = File::open(path)?;
        if file.metadata()?.is_file() {
            return Ok(file);
        }
        Box::new(file)
    };
    let mut copy = tempfile::tempfile().with_context(super::no_temporary_file)?;
    io::copy(&mut stream, &mut copy)?;
    Ok(copy)
}

fn records(mut file: &File) -> anyhow::Result<Records<'_>> {
    file.rewind()?;
    Records::new(BufReader::with_capacity(64 << 10, file))
}

/// Checks every line before anything is decided, since nothing can be taken back.
fn count(file: &File, allow_partial: bool, token_margin: u64) -> anyhow::Result<Contents> {
    let (mut records, mut contents) = (records(file)?, Contents::default());
    let mut order = LogOrder::default();
    while let Some((line, record)) = records.next()? {
        order.check(&record).with_context(|| format!("line {line}"))?;
        contents.records += 1;
        contents.retirements += u64::from(matches!(record, Record::Retirement(_)));
        contents.states += u64::from(matches!(record, Record::State(..)));
        if let Record::State(Kind::Lock, lock) = record {
            contents.locks += 1;
            ensure!(
                lock.token.saturating_add(token_margin) <= MAX_RESTORED_NUMBER,
                "line {line}: --raise-tokens-by takes the token past its limit of \
                 {MAX_RESTORED_NUMBER}"
            );
        }
    }
    if !records.markers.lacks_an_end() && !allow_partial {
        order.check_complete().context("at the end of the file")?;
    }
    if records.markers.lacks_an_end() {
        let gap = "an export is cut short: its last line is missing, and retirements come last";
        ensure!(allow_partial, "{gap}; --allow-partial imports what is there");
        note(format_args!("warning: {gap}"));
    } else if records.markers.lacks_a_beginning() {
        note("warning: the first line of an export is missing, and perhaps more");
    }
    Ok(contents)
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
            self.report.retirement();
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

    fn record(&mut self, entry: &Entry, fate: Fate) -> io::Result<()> {
        self.report.record(entry.line, None, &entry.name, fate)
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

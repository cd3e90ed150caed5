//! `yolmt log`: ordered logs.

use std::{
    ffi::OsString,
    io::{self, BufWriter, Write},
    path::PathBuf,
    process::ExitCode,
};

use serde::Serialize;
use serde_json::json;
use yolmt_client::{Error, LogEntry};

use super::{
    block_on,
    connection::Common,
    exit::Usage,
    follow::Follower,
    input,
    output::{self, JsonValue},
    pattern,
    terminal::Escaped,
    write::{self, Fencing, Outcome},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Append all of the entries or none, and print the first one's offset
    Append(AppendArgs),
    /// Print a log's entries in order
    Read(ReadArgs),
    /// Print a log's first and next offset
    Get(GetArgs),
    /// Delete the entries before an offset, and free their space
    Trim(TrimArgs),
}

#[derive(clap::Args)]
pub struct AppendArgs {
    /// The log: 1 to 1,024 bytes of UTF-8
    log: String,
    /// Up to 1,024 entries, of 1 MiB in all; "-" reads one from standard input
    #[arg(value_name = "ENTRY", required_unless_present = "file", allow_negative_numbers = true)]
    entries: Vec<OsString>,
    /// Read one entry from this file, byte for byte
    #[arg(long, short, conflicts_with = "entries")]
    file: Option<PathBuf>,
    /// Exit with 3 unless the first entry gets this offset
    #[arg(long, value_name = "OFFSET")]
    if_offset: Option<u64>,
    #[command(flatten)]
    fencing: Fencing,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct ReadArgs {
    /// The log
    log: String,
    /// Begin at this offset [default: the first that has not been trimmed]
    #[arg(long, value_name = "OFFSET")]
    from: Option<u64>,
    /// Go on with new entries instead of ending
    #[arg(long)]
    follow: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct GetArgs {
    /// The log
    log: String,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct TrimArgs {
    /// The log
    log: String,
    /// The first offset to keep, which may not lie past the log's end
    #[arg(long, value_name = "OFFSET")]
    before: u64,
    #[command(flatten)]
    common: Common,
}

pub fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Append(args) => append(args),
        Command::Read(args) => read(args),
        Command::Get(args) => get(args),
        Command::Trim(args) => trim(args),
    }
}

#[derive(Serialize)]
struct Appended<'a> {
    log: &'a str,
    outcome: Outcome,
    #[serde(skip_serializing_if = "Option::is_none")]
    offset: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    next_offset: Option<u64>,
}

fn append(args: AppendArgs) -> anyhow::Result<ExitCode> {
    let client = args.common.connection.client()?;
    if args.entries.iter().filter(|entry| *entry == "-").count() > 1 {
        return Err(Usage("standard input holds one entry, so give \"-\" once".into()).into());
    }
    let entries = args.entries.into_iter().map(|entry| input::value(Some(entry), None));
    let file = args.file.iter().map(|file| input::value(None, Some(file)));
    let entries = entries.chain(file).collect::<anyhow::Result<Vec<_>>>()?;
    let mut append =
        client.append_log(&args.log, entries).fencing_token(args.fencing.fencing_token);
    if let Some(offset) = args.if_offset {
        append = append.if_offset(offset);
    }
    let result = block_on(async { Ok(append.await) })?;
    let (outcome, offset) = (Outcome::of(&result)?, result.as_ref().ok().copied());
    if args.common.format.json {
        let next_offset = match result {
            Err(Error::OffsetMismatch(next_offset)) => Some(next_offset),
            _ => None,
        };
        let line = Appended { log: &args.log, outcome, offset, next_offset };
        output::json_line(&mut io::stdout().lock(), &line)?;
    } else if let Some(offset) = offset {
        writeln!(io::stdout(), "{offset}")?;
    }
    Ok(write::conclude(args.common.format, &result))
}

#[derive(Serialize)]
struct JsonEntry<'a> {
    log: &'a str,
    offset: u64,
    #[serde(flatten)]
    value: JsonValue<'a>,
}

fn read(args: ReadArgs) -> anyhow::Result<ExitCode> {
    pattern::check_name(&args.log);
    let (client, log) = (args.common.connection.client()?, args.log.as_str());
    let mut out = BufWriter::new(io::stdout().lock());
    block_on(async {
        // Also asked for with --from, since a quiet log would not show that the cluster answers.
        let first_offset = client.get_log(log).await?.first_offset;
        let from = args.from.unwrap_or(first_offset);
        let (mut reader, mut follower) = match args.follow {
            true => (client.follow_log(log, from), Some(Follower::of_working_cluster())),
            false => (client.read_log(log, from), None),
        };
        loop {
            let entries = match &mut follower {
                Some(follower) => follower.outlast(reader.next().await)?.flatten(),
                None => match reader.next().await? {
                    None => return Ok(ExitCode::SUCCESS),
                    entries => entries,
                },
            };
            for LogEntry { offset, value, .. } in entries.unwrap_or_default() {
                if args.common.format.json {
                    let entry = JsonEntry { log, offset, value: value[..].into() };
                    output::json_line(&mut out, &entry)?;
                } else {
                    writeln!(out, "{offset}\t{}", Escaped(&value))?;
                }
            }
            out.flush()?;
        }
    })
}

fn get(args: GetArgs) -> anyhow::Result<ExitCode> {
    pattern::check_name(&args.log);
    let client = args.common.connection.client()?;
    let bounds = block_on(async { Ok(client.get_log(&args.log).await?) })?;
    let (first, next) = (bounds.first_offset, bounds.next_offset);
    if args.common.format.json {
        let line = json!({ "log": args.log, "first_offset": first, "next_offset": next });
        output::json_line(&mut io::stdout().lock(), &line)?;
    } else {
        writeln!(io::stdout(), "{first}\t{next}")?;
    }
    Ok(ExitCode::SUCCESS)
}

fn trim(args: TrimArgs) -> anyhow::Result<ExitCode> {
    pattern::check_name(&args.log);
    let client = args.common.connection.client()?;
    block_on(async { Ok(client.trim_log(&args.log, args.before).await?) })?;
    if args.common.format.json {
        let line = json!({ "log": args.log, "trimmed_before": args.before });
        output::json_line(&mut io::stdout().lock(), &line)?;
    }
    Ok(ExitCode::SUCCESS)
}

//! `yolmt key`: values that change.

use std::{
    io::{self, BufWriter, Write},
    process::ExitCode,
    time::Duration,
};

use serde::Serialize;
use yolmt_client::{Error, KeyChange, KeyEntry};

use super::{
    block_on,
    connection::Common,
    exit,
    follow::Position,
    input,
    output::{self, Format, JsonValue},
    pattern,
    terminal::{Escaped, note},
    write::{self, Fencing, Outcome},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print a key's value; the answer is never stale
    Get(GetArgs),
    /// Set a key, and print its new revision
    Put(PutArgs),
    /// Delete a key
    Delete(DeleteArgs),
    /// List the keys that one member holds, in name order
    List(ListArgs),
    /// Print a key, or those under a prefix, and then each change
    Watch(WatchArgs),
}

#[derive(clap::Args)]
pub struct GetArgs {
    /// The key: 1 to 1,024 bytes of UTF-8
    key: String,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct PutArgs {
    /// The key: 1 to 1,024 bytes of UTF-8
    key: String,
    #[command(flatten)]
    value: input::Value,
    /// Exit with 3 unless the key has this revision; 0 means that it must not exist
    #[arg(long, value_name = "REVISION")]
    if_revision: Option<u64>,
    /// Delete the key if it is not written again for this long, as in 10s
    #[arg(long, value_name = "DURATION", value_parser = parse_ttl)]
    ttl: Option<Duration>,
    #[command(flatten)]
    fencing: Fencing,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct DeleteArgs {
    /// The key, which need not exist
    key: String,
    /// Exit with 3 unless the key has this revision
    #[arg(long, value_name = "REVISION")]
    if_revision: Option<u64>,
    #[command(flatten)]
    fencing: Fencing,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct ListArgs {
    /// Only keys that start with this [default: all]
    prefix: Option<String>,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct WatchArgs {
    /// The key, or with --prefix what the keys start with
    key: String,
    /// Watch every key that starts with KEY
    #[arg(long)]
    prefix: bool,
    #[command(flatten)]
    position: Position,
    #[command(flatten)]
    common: Common,
}

pub fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Get(args) => get(args),
        Command::Put(args) => put(args),
        Command::Delete(args) => delete(args),
        Command::List(args) => list(args),
        Command::Watch(args) => watch(args),
    }
}

fn parse_ttl(text: &str) -> Result<Duration, String> {
    write::parse_ttl(text, Duration::from_millis(1))
}

/// The JSON of every key command. Each sets the fields that it knows.
#[derive(Default, Serialize)]
struct Line<'a> {
    key: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    outcome: Option<Outcome>,
    #[serde(skip_serializing_if = "Option::is_none")]
    exists: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    revision: Option<u64>,
    #[serde(flatten)]
    value: Option<JsonValue<'a>>,
}

impl<'a> Line<'a> {
    fn of(key: &'a str, entry: Option<&'a KeyEntry>) -> Self {
        Self {
            key,
            outcome: None,
            exists: Some(entry.is_some()),
            revision: entry.map(|entry| entry.revision),
            value: entry.map(|entry| entry.value[..].into()),
        }
    }
}

fn get(args: GetArgs) -> anyhow::Result<ExitCode> {
    pattern::check_name(&args.key);
    let client = args.common.connection.client()?;
    let entry = block_on(async { Ok(client.get_key(&args.key).await?) })?;
    match &entry {
        _ if args.common.format.json => {
            output::json_line(&mut io::stdout().lock(), &Line::of(&args.key, entry.as_ref()))?;
        }
        Some(entry) => output::value(&entry.value)?,
        None => note("the key does not exist"),
    }
    Ok(if entry.is_none() { exit::UNDECIDED.into() } else { ExitCode::SUCCESS })
}

fn put(args: PutArgs) -> anyhow::Result<ExitCode> {
    let client = args.common.connection.client()?;
    let value = args.value.read()?;
    let mut put = client.put_key(&args.key, value).fencing_token(args.fencing.fencing_token);
    if let Some(revision) = args.if_revision {
        put = put.if_revision(revision);
    }
    if let Some(ttl) = args.ttl {
        put = put.ttl(ttl);
    }
    let result = block_on(async { Ok(put.await) })?;
    report(args.common.format, &args.key, result.map(Some))
}

fn delete(args: DeleteArgs) -> anyhow::Result<ExitCode> {
    pattern::check_name(&args.key);
    let client = args.common.connection.client()?;
    let mut delete = client.delete_key(&args.key).fencing_token(args.fencing.fencing_token);
    if let Some(revision) = args.if_revision {
        delete = delete.if_revision(revision);
    }
    let result = block_on(async { Ok(delete.await) })?;
    report(args.common.format, &args.key, result.map(|()| None))
}

/// Prints the outcome of a write, which holds the new revision if it was a put.
fn report(
    format: Format,
    key: &str,
    result: Result<Option<u64>, Error>,
) -> anyhow::Result<ExitCode> {
    let outcome = Some(Outcome::of(&result)?);
    let line = match &result {
        Ok(revision) => Line { key, outcome, revision: *revision, ..Line::default() },
        Err(Error::RevisionMismatch(entry)) => Line { outcome, ..Line::of(key, entry.as_ref()) },
        Err(_) => Line { key, outcome, ..Line::default() },
    };
    if format.json {
        output::json_line(&mut io::stdout().lock(), &line)?;
    } else if let Ok(Some(revision)) = result {
        writeln!(io::stdout(), "{revision}")?;
    }
    Ok(write::conclude(format, &result))
}

fn list(args: ListArgs) -> anyhow::Result<ExitCode> {
    args.prefix.iter().for_each(|prefix| pattern::check_prefix(prefix));
    let mut pages = args.common.connection.client()?.list_keys(args.prefix.unwrap_or_default());
    let mut out = BufWriter::new(io::stdout().lock());
    block_on(async {
        while let Some(page) = pages.next().await? {
            for entry in &page {
                if args.common.format.json {
                    output::json_line(&mut out, &Line::of(&entry.key, Some(entry)))?;
                } else {
                    let (key, value) = (Escaped(entry.key.as_bytes()), Escaped(&entry.value));
                    writeln!(out, "{key}\t{}\t{value}", entry.revision)?;
                }
            }
        }
        super::prefix::warn_if_stale(pages.is_stale());
        out.flush()?;
        Ok(ExitCode::SUCCESS)
    })
}

fn watch(args: WatchArgs) -> anyhow::Result<ExitCode> {
    let client = args.common.connection.client()?;
    let watch = if args.prefix {
        pattern::check_prefix(&args.key);
        client.watch_keys(args.key)
    } else {
        pattern::check_name(&args.key);
        client.watch_key(args.key)
    };
    let mut watch = watch.resume_after(args.position.token()?);
    let next = async || watch.next().await.map(|batch| (batch.changes, batch.resume_token));
    args.position.follow(&client, next, |out, it| print_change(args.common.format, out, it))
}

fn print_change(format: Format, out: &mut impl Write, change: &KeyChange) -> io::Result<()> {
    let KeyChange { key, value, revision, .. } = change;
    if format.json {
        let (exists, revision) = (Some(value.is_some()), Some(*revision));
        let value = value.as_deref().map(JsonValue::from);
        return output::json_line(out, &Line { key, outcome: None, exists, revision, value });
    }
    let key = Escaped(key.as_bytes());
    match value {
        Some(value) => writeln!(out, "put\t{key}\t{revision}\t{}", Escaped(value)),
        None => writeln!(out, "delete\t{key}\t{revision}"),
    }
}

//! `yolmt propose`, `await` and `get`: the commands about one instance.

use std::{ffi::OsString, io, path::PathBuf, process::ExitCode, time::Duration};

use serde::Serialize;

use super::{
    block_on,
    connection::Connection,
    exit, input,
    output::{self, Format, JsonValue},
    terminal::note,
};

#[derive(clap::Args)]
pub struct Args {
    /// The instance: 1 to 1,024 bytes of UTF-8
    name: String,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

#[derive(clap::Args)]
pub struct ProposeArgs {
    /// The instance: 1 to 1,024 bytes of UTF-8
    name: String,
    /// The value, up to 1 MiB; "-" reads it from standard input
    // Never optional: a script's unset variable must not decide whatever the input holds.
    #[arg(required_unless_present = "file", allow_negative_numbers = true)]
    value: Option<OsString>,
    /// Read the value from this file, byte for byte
    #[arg(long, short, conflicts_with = "value")]
    file: Option<PathBuf>,
    /// Return once one member has the proposal on disk, without waiting for the decision
    #[arg(long)]
    detach: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    connection: Connection,
}

pub fn propose(args: ProposeArgs) -> anyhow::Result<ExitCode> {
    let client = args.connection.client()?;
    let value = input::value(args.value, args.file.as_deref())?;
    let outcome = block_on(async {
        Ok(match args.detach {
            true => client.propose_detached(&args.name, value).await?,
            false => Some(client.propose(&args.name, value).await?),
        })
    })?;
    let chosen = outcome.as_ref().map(|outcome| outcome.chosen);
    print(args.format, &args.name, outcome.as_ref().map(|outcome| &*outcome.value), chosen)?;
    match chosen {
        _ if args.format.json => {}
        Some(true) => {}
        Some(false) => note("another value won"),
        None => note("the proposal is stored and not decided yet"),
    }
    Ok(if chosen == Some(false) { exit::LOST.into() } else { ExitCode::SUCCESS })
}

pub fn await_decision(args: Args) -> anyhow::Result<ExitCode> {
    let mut client = args.connection.client()?;
    let value = block_on(async {
        if args.connection.timeout.is_none() {
            // A mistyped endpoint should fail, and not look like an undecided instance for ever.
            client.status().await?;
            client = client.with_timeout(Duration::MAX);
        }
        Ok(client.await_decision(&args.name).await?)
    })?;
    print(args.format, &args.name, Some(&value), None)?;
    Ok(ExitCode::SUCCESS)
}

pub fn get(args: Args) -> anyhow::Result<ExitCode> {
    let client = args.connection.client()?;
    let value = block_on(async { Ok(client.get(&args.name).await?) })?;
    print(args.format, &args.name, value.as_deref(), None)?;
    if value.is_none() && !args.format.json {
        note("undecided");
    }
    Ok(if value.is_none() { exit::UNDECIDED.into() } else { ExitCode::SUCCESS })
}

#[derive(Serialize)]
struct Answer<'a> {
    instance: &'a str,
    decided: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    chosen: Option<bool>,
    #[serde(flatten)]
    value: Option<JsonValue<'a>>,
}

fn print(
    format: Format,
    instance: &str,
    value: Option<&[u8]>,
    chosen: Option<bool>,
) -> io::Result<()> {
    if !format.json {
        return value.map_or(Ok(()), output::value);
    }
    let (decided, value) = (value.is_some(), value.map(JsonValue::from));
    output::json_line(&mut io::stdout().lock(), &Answer { instance, decided, chosen, value })
}

//! `yolmt propose`, `await` and `get`: the commands about one instance.

use std::{io, process::ExitCode, time::Duration};

use serde::Serialize;

use super::{
    block_on,
    connection::Common,
    exit, input,
    output::{self, Format, JsonValue},
    pattern,
    terminal::note,
};

#[derive(clap::Args)]
pub struct Args {
    /// The instance: 1 to 1,024 bytes of UTF-8
    name: String,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct ProposeArgs {
    /// The instance: 1 to 1,024 bytes of UTF-8
    name: String,
    #[command(flatten)]
    value: input::Value,
    /// Return once one member has the proposal on disk, without waiting for the decision
    #[arg(long)]
    detach: bool,
    #[command(flatten)]
    common: Common,
}

pub fn propose(args: ProposeArgs) -> anyhow::Result<ExitCode> {
    let client = args.common.connection.client()?;
    let value = args.value.read()?;
    let outcome = block_on(async {
        Ok(match args.detach {
            true => client.propose_detached(&args.name, value).await?,
            false => Some(client.propose(&args.name, value).await?),
        })
    })?;
    let chosen = outcome.as_ref().map(|outcome| outcome.chosen);
    print(args.common.format, &args.name, outcome.as_ref().map(|outcome| &*outcome.value), chosen)?;
    match chosen {
        _ if args.common.format.json => {}
        Some(true) => {}
        Some(false) => note("another value won"),
        None => note("the proposal is stored and not decided yet"),
    }
    Ok(if chosen == Some(false) { exit::LOST.into() } else { ExitCode::SUCCESS })
}

pub fn await_decision(args: Args) -> anyhow::Result<ExitCode> {
    pattern::check_name(&args.name);
    let mut client = args.common.connection.client()?;
    let value = block_on(async {
        if args.common.connection.timeout.is_none() {
            // A mistyped endpoint should fail, and not look like an undecided instance for ever.
            client.status().await?;
            client = client.with_timeout(Duration::MAX);
        }
        Ok(client.await_decision(&args.name).await?)
    })?;
    print(args.common.format, &args.name, Some(&value), None)?;
    Ok(ExitCode::SUCCESS)
}

pub fn get(args: Args) -> anyhow::Result<ExitCode> {
    pattern::check_name(&args.name);
    let client = args.common.connection.client()?;
    let value = block_on(async { Ok(client.get(&args.name).await?) })?;
    print(args.common.format, &args.name, value.as_deref(), None)?;
    if value.is_none() && !args.common.format.json {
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

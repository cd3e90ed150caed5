//! `yolmt lock`: locks that expire.

mod run;

use std::{
    io::{self, Write},
    process::ExitCode,
};

use serde::Serialize;
use yolmt_client::LockGrant;

use super::{
    block_on,
    connection::Common,
    exit,
    follow::Follower,
    output::{self, JsonValue},
    pattern,
    terminal::{Escaped, note},
};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Run a command while holding a lock, and stop it if the lock is lost
    ///
    /// The command finds the lock's fencing token in YOLMT_LOCK_TOKEN. Signals are passed on to it,
    /// and its exit code is passed back. Nothing that it starts outlives the lock. Without
    /// --timeout, this waits for the lock for ever.
    Run(run::Args),
    /// Print a lock's token, holder and value; the answer is never stale
    Get(NameArgs),
    /// Print who holds a lock, and then each change
    Watch(NameArgs),
}

#[derive(clap::Args)]
pub struct NameArgs {
    /// The lock: 1 to 1,024 bytes of UTF-8
    name: String,
    #[command(flatten)]
    common: Common,
}

pub fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Run(args) => run::run(args),
        Command::Get(args) => get(args),
        Command::Watch(args) => watch(args),
    }
}

fn get(args: NameArgs) -> anyhow::Result<ExitCode> {
    pattern::check_name(&args.name);
    let client = args.common.connection.client()?;
    let grant = block_on(async { Ok(client.get_lock(&args.name).await?) })?;
    match &grant {
        _ if args.common.format.json => print_json(&args.name, grant.as_ref())?,
        Some(grant) => writeln!(io::stdout(), "{}", columns(grant))?,
        None => note("the lock is free"),
    }
    Ok(if grant.is_none() { exit::UNDECIDED.into() } else { ExitCode::SUCCESS })
}

fn watch(args: NameArgs) -> anyhow::Result<ExitCode> {
    pattern::check_name(&args.name);
    let mut watch = args.common.connection.client()?.watch_lock(&args.name);
    let mut follower = Follower::default();
    block_on(async {
        loop {
            match follower.outlast(watch.next().await)? {
                None => {}
                Some(grant) if args.common.format.json => print_json(&args.name, grant.as_ref())?,
                Some(Some(grant)) => writeln!(io::stdout(), "held\t{}", columns(&grant))?,
                Some(None) => writeln!(io::stdout(), "free")?,
            }
        }
    })
}

fn columns(grant: &LockGrant) -> String {
    format!("{}\t{}\t{}", grant.token, Escaped(grant.holder.as_bytes()), Escaped(&grant.value))
}

#[derive(Serialize)]
struct JsonLock<'a> {
    lock: &'a str,
    held: bool,
    #[serde(flatten)]
    grant: Option<JsonGrant<'a>>,
}

#[derive(Serialize)]
struct JsonGrant<'a> {
    token: u64,
    holder: &'a str,
    ttl_ms: u64,
    #[serde(flatten)]
    value: JsonValue<'a>,
}

fn print_json(lock: &str, grant: Option<&LockGrant>) -> io::Result<()> {
    let grant = grant.map(|grant| JsonGrant {
        token: grant.token,
        holder: &grant.holder,
        ttl_ms: grant.ttl.as_millis() as u64,
        value: grant.value[..].into(),
    });
    output::json_line(&mut io::stdout().lock(), &JsonLock { lock, held: grant.is_some(), grant })
}

//! `yolmt list`, `watch` and `retire`: the commands about every name under a prefix.

use std::{
    io::{self, BufRead, BufWriter, IsTerminal, Read, Write},
    process::ExitCode,
};

use anyhow::ensure;

use super::{
    block_on,
    connection::Common,
    exit::Usage,
    follow::Position,
    pattern,
    terminal::{Escaped, note},
};

#[derive(clap::Args)]
pub struct ListArgs {
    /// Only names that start with this [default: all]
    prefix: Option<String>,
    /// List the retired prefixes instead
    #[arg(long, conflicts_with = "prefix")]
    retired: bool,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct WatchArgs {
    /// Only names that start with this [default: all]
    prefix: Option<String>,
    #[command(flatten)]
    position: Position,
    #[command(flatten)]
    common: Common,
}

#[derive(clap::Args)]
pub struct RetireArgs {
    /// Every name that starts with this is closed
    prefix: String,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
    #[command(flatten)]
    common: Common,
}

pub fn list(args: ListArgs) -> anyhow::Result<ExitCode> {
    args.prefix.iter().for_each(|prefix| pattern::check_prefix(prefix));
    let client = args.common.connection.client()?;
    let mut out = BufWriter::new(io::stdout().lock());
    block_on(async {
        if args.retired {
            let mut pages = client.list_retirements();
            while let Some(page) = pages.next().await? {
                page.iter()
                    .try_for_each(|prefix| args.common.format.retirement(&mut out, prefix))?;
            }
            warn_if_stale(pages.is_stale());
        } else {
            let mut pages = client.list(args.prefix.unwrap_or_default());
            while let Some(page) = pages.next().await? {
                for decision in page {
                    args.common.format.decision(&mut out, &decision.instance, &decision.value)?;
                }
            }
            warn_if_stale(pages.is_stale());
        }
        out.flush()?;
        Ok(ExitCode::SUCCESS)
    })
}

pub(super) fn warn_if_stale(is_stale: bool) {
    if is_stale {
        note("warning: no member with a majority answered, so this listing may be far behind");
    }
}

pub fn watch(args: WatchArgs) -> anyhow::Result<ExitCode> {
    args.prefix.iter().for_each(|prefix| pattern::check_prefix(prefix));
    let client = args.common.connection.client()?;
    let mut watch = client.resume_watch(args.prefix.unwrap_or_default(), args.position.token()?);
    let next = async || watch.next().await.map(|batch| (batch.decisions, batch.resume_token));
    let format = args.common.format;
    args.position.follow(&client, next, |out, it| format.decision(out, &it.instance, &it.value))
}

pub fn retire(args: RetireArgs) -> anyhow::Result<ExitCode> {
    if args.prefix.is_empty() {
        return Err(Usage("the empty prefix would close every name for ever".into()).into());
    }
    let client = args.common.connection.client()?;
    pattern::check_prefix(&args.prefix);
    let shown = Escaped(args.prefix.as_bytes());
    if !args.yes {
        let prompt = format!(
            "This deletes every decision, key, lock and log whose name starts with \"{shown}\", \
             and closes those names for ever.\nRetire it? [y/N] "
        );
        ensure!(confirm(&prompt)?, "nothing was retired; answer \"y\" or pass --yes");
    }
    block_on(async { Ok(client.retire(&args.prefix).await?) })?;
    if args.common.format.json {
        args.common.format.retirement(&mut io::stdout(), &args.prefix)?;
    } else {
        writeln!(io::stdout(), "retired {shown}")?;
    }
    Ok(ExitCode::SUCCESS)
}

fn confirm(prompt: &str) -> io::Result<bool> {
    io::stderr().write_all(prompt.as_bytes())?;
    let mut answer = Vec::new();
    io::stdin().lock().take(1024).read_until(b'\n', &mut answer)?;
    if !io::stdin().is_terminal() || !answer.ends_with(b"\n") {
        note("");
    }
    Ok(matches!(answer.to_ascii_lowercase().trim_ascii(), b"y" | b"yes"))
}

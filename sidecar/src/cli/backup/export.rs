//! `yolmt export`: merges what the members hold, since a decision may be on only one so far.

use std::{
    collections::BTreeSet,
    io::{self, BufWriter, Write},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::{Context, bail, ensure};
use futures_util::future::join_all;
use yolmt_client::{Client, Error, Status};
use yolmt_core::chain::Kind;

use super::{
    chain_lines, counts::ChainCounts, export_log::export_log, framing::Framed,
    newest_states::NewestStates, retired::Retired, source::Source,
};
use crate::cli::{
    block_on, connection::Connection, output::Format, status::describe_failure, terminal::note,
    whole_file::WholeFile,
};

#[derive(clap::Args)]
pub struct Args {
    /// Write to this file, which is replaced only by a whole export [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Read this stopped member's directory instead of the endpoints; repeat it to merge several
    #[arg(long, value_name = "DIR")]
    data_dir: Vec<PathBuf>,
    /// Read what is left in damaged directories, and say what is lost
    #[arg(long, requires = "data_dir")]
    salvage: bool,
    /// Go on without the endpoints that cannot be read
    #[arg(long, conflicts_with = "data_dir")]
    allow_partial: bool,
    /// Changes nothing: an export is always JSON
    #[arg(long, hide = true)]
    json: bool,
    #[command(flatten)]
    connection: Connection,
}

struct Counts {
    decisions: u64,
    retirements: usize,
    chains: ChainCounts,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let allows_gaps = args.allow_partial || args.salvage;
    block_on(async {
        let mut sources = if args.data_dir.is_empty() {
            running_members(&args.connection.client()?, args.allow_partial).await?
        } else {
            let open = if args.salvage { Source::salvaged } else { Source::stopped };
            args.data_dir.iter().map(|it| open(it)).collect::<Result<_, _>>()?
        };
        let Counts { decisions, retirements, chains } =
            match args.output.as_ref().filter(|it| *it != "-") {
                None => export(&mut sources, allows_gaps, io::stdout().lock()).await?,
                Some(path) => {
                    let failure = || format!("{} was not written", path.display());
                    let mut file = WholeFile::create(path).with_context(failure)?;
                    let counts =
                        export(&mut sources, allows_gaps, &mut file).await.with_context(failure)?;
                    file.finish().with_context(failure)?;
                    counts
                }
            };
        let members = sources.len();
        note(format_args!(
            "decisions: {decisions}, retirements: {retirements}, members read: {members}{chains}"
        ));
        Ok(ExitCode::SUCCESS)
    })
}

/// Asks a member who it is, and whether it serves listings: one that is joining does not.
async fn introduce(member: &Client) -> Result<Status, Error> {
    let member = member.without_retries();
    member.list_retirements().page_size(1).next().await?;
    member.status().await
}

async fn running_members(client: &Client, allow_partial: bool) -> anyhow::Result<Vec<Source>> {
    let endpoints: Vec<_> = client.each_endpoint().collect();
    let answers = join_all(endpoints.iter().map(|(_, member)| introduce(member))).await;
    let (mut sources, mut failures, mut seen) = (Vec::new(), Vec::new(), BTreeSet::new());
    let mut views: Vec<(&str, Status)> = Vec::new();
    for ((address, member), answer) in endpoints.into_iter().zip(answers) {
        match answer {
            Err(error @ Error::DifferentCluster(_)) => return Err(error.into()),
            Err(error) => failures.push(describe_failure(address, &error)),
            Ok(status) => {
                let other = views.iter().find(|(_, view)| !view.is_of_same_cluster(&status));
                if let Some((other, _)) = other {
                    bail!("{other} and {address} belong to different clusters");
                }
                seen.insert(status.member_id as usize);
                sources.push(Source::running(address, member));
                views.push((address, status));
            }
        }
    }
    let failures = failures.join("; ");
    let Some((_, view)) = views.first() else { bail!("no member can be read: {failures}") };
    let size = view.members.len();
    let missing: Vec<_> =
        (1..=size).filter(|id| !seen.contains(id)).map(|id| format!("member {id}")).collect();
    if !missing.is_empty() {
        let cause = if failures.is_empty() { "not in --endpoints" } else { &failures };
        let gap = format!(
            "{} cannot be read ({cause}) and may hold decisions that the others lack",
            missing.join(" and ")
        );
        ensure!(failures.is_empty() || allow_partial, "{gap}; --allow-partial exports the rest");
        note(format_args!("warning: {gap}"));
    }
    Ok(sources)
}

async fn export(
    sources: &mut [Source],
    allows_gaps: bool,
    out: impl Write,
) -> anyhow::Result<Counts> {
    let mut out = Framed::new(BufWriter::with_capacity(64 << 10, out));
    let format = Format { json: true };
    // A member that is behind still lists decisions that the others have retired.
    let mut retired = Retired::default();
    for source in &*sources {
        source.add_retirements(&mut retired).await?;
    }
    let mut decisions = 0;
    while let Some((name, value)) = next_decision(sources).await? {
        if !retired.covers(&name) {
            out.line(|line| format.decision(line, &name, &value))?;
            decisions += 1;
        }
    }
    // The order matters while clients write. A snapshot in a key is no older than the start of
    // its log, and a lock's token is no lower than any that a key or a log has accepted.
    let mut chains = ChainCounts::default();
    for kind in [Kind::Log, Kind::Key, Kind::Lock] {
        let mut states = NewestStates::new(sources, kind);
        while let Some(state) = states.next().await? {
            match kind {
                _ if retired.covers(&state.name) => continue,
                Kind::Key => out.line(|line| chain_lines::key(line, &state))?,
                Kind::Lock => out.line(|line| chain_lines::lock(line, &state))?,
                Kind::Log => {
                    if !export_log(sources, &state, allows_gaps, &mut out).await? {
                        continue;
                    }
                }
            }
            chains.add(kind);
        }
    }
    // Read again, and written last. A prefix that was retired meanwhile has taken its decisions
    // out of the listings, and without its retirement an import would leave those names open.
    for source in &*sources {
        source.add_retirements(&mut retired).await?;
    }
    retired.iter().try_for_each(|prefix| out.line(|line| format.retirement(line, prefix)))?;
    out.finish()?;
    Ok(Counts { decisions, retirements: retired.iter().len(), chains })
}

/// Takes the least name from every source that has it.
async fn next_decision(sources: &mut [Source]) -> anyhow::Result<Option<(String, bytes::Bytes)>> {
    for source in &mut *sources {
        source.fill().await?;
    }
    let heads = sources.iter().enumerate().filter_map(|(at, it)| Some((&it.head()?.0, at)));
    let Some((_, first)) = heads.min() else { return Ok(None) };
    let Some((name, value)) = sources[first].pop() else { return Ok(None) };
    for other in first + 1..sources.len() {
        if let Some((_, rival)) = sources[other].head().filter(|(its, _)| *its == name) {
            let (one, two) = (&sources[first].label, &sources[other].label);
            ensure!(
                *rival == value,
                "{one} and {two} hold different decisions for {name:?}; are they of one cluster?"
            );
            sources[other].pop();
        }
    }
    Ok(Some((name, value)))
}

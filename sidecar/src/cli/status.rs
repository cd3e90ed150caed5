//! `yolmt status`: every endpoint's view, merged into one table.

use std::{
    io::{self, Write},
    process::ExitCode,
    time::Duration,
};

use anyhow::{bail, ensure};
use futures_util::future::join_all;
use indicatif::HumanBytes;
use serde::Serialize;
use yolmt_client::{Client, Error, MemberState, MemberStatus, Status};

use super::{
    block_on,
    connection::{Common, Connection},
    output::{self, id_list, json_line},
    terminal::one_line,
};
use crate::storage;

/// Short, because this command is run when members hang.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    common: Common,
}

#[derive(Serialize)]
struct Report<'a> {
    cluster: &'a str,
    /// `None` if no member that answered knows it.
    cluster_id: Option<&'a str>,
    algorithm: &'a str,
    pacing: &'a str,
    /// Whether some member that answered can reach a majority.
    ready: bool,
    members: Vec<Row<'a>>,
    problems: Vec<String>,
    #[serde(skip)]
    is_mixed: bool,
}

/// A member in its own words if it answered, or else as the others heard of it.
#[derive(Serialize)]
struct Row<'a> {
    id: u32,
    peer_address: &'a str,
    state: &'static str,
    suspects: Option<&'a [u32]>,
    open_instances: Option<u64>,
    lag: u64,
    endpoint: Option<&'a str>,
    ready: Option<bool>,
    version: Option<&'a str>,
    log_length: Option<u64>,
    database_bytes: Option<u64>,
    quota_bytes: Option<u64>,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let ask = async |_: &str, one: Client| one.status().await;
    let answers = ask_each_endpoint(&args.common.connection, DEFAULT_TIMEOUT, ask)?;
    let (mut views, mut problems) = (Vec::new(), Vec::new());
    for (address, answer) in &answers {
        match answer {
            Ok(status) => views.push((&**address, status.clone())),
            Err(error) => problems.push(describe_failure(address, error)),
        }
    }
    ensure!(!views.is_empty(), "no member answers: {}", problems.join("; "));
    let report = merge(&views, problems);
    let mut out = io::stdout().lock();
    if args.common.format.json { json_line(&mut out, &report) } else { print(&mut out, &report) }?;
    ensure!(!report.is_mixed, "the endpoints belong to different clusters");
    if !report.ready {
        bail!("no member that answers is ready");
    }
    Ok(ExitCode::SUCCESS)
}

/// Has `ask` call all endpoints at the same time, each without retries.
pub fn ask_each_endpoint<T>(
    connection: &Connection,
    default_timeout: Duration,
    ask: impl AsyncFn(&str, Client) -> T,
) -> anyhow::Result<Vec<(String, T)>> {
    let timeout = connection.timeout.unwrap_or(default_timeout);
    let client = connection.client()?.with_timeout(timeout).without_retries();
    let asked = client
        .each_endpoint()
        .map(async |(address, one)| (address.into(), ask(address, one).await));
    block_on(async {
        // One dead nameserver takes longer than the default time-out.
        if connection.timeout.is_none() {
            client.resolve_names().await;
        }
        Ok(join_all(asked).await)
    })
}

/// Why a call to one endpoint failed, with the address once.
pub fn describe_failure(address: &str, error: &Error) -> String {
    match error {
        Error::Unavailable(cause) | Error::Overloaded(cause) => cause.clone(),
        _ => format!("{address}: {error}"),
    }
}

fn merge<'a>(views: &'a [(&'a str, Status)], mut problems: Vec<String>) -> Report<'a> {
    let identified = views.iter().find(|(_, view)| !view.cluster_id.is_empty());
    let (first_address, first) = identified.unwrap_or(&views[0]);
    let (ours, others): (Vec<_>, Vec<_>) =
        views.iter().partition(|(_, view)| view.is_of_same_cluster(first));
    for (address, Status { cluster, cluster_id, .. }) in &others {
        let its = format!("{cluster} {cluster_id}");
        let its = its.trim_end();
        problems.push(format!("{address} belongs to another cluster than {first_address}: {its}"));
    }
    for (_, view) in &ours {
        let id = view.member_id;
        if !view.ready {
            problems.push(format!("member {id} is not ready: {}", view.not_ready_reason));
        }
        if storage::is_full(view.database_bytes, view.quota_bytes) {
            let (used, quota) = (HumanBytes(view.database_bytes), HumanBytes(view.quota_bytes));
            problems.push(format!(
                "member {id} refuses new proposals: its database takes {used} of a quota of \
                 {quota}; retire a prefix or raise --quota-bytes"
            ));
        }
        for peer in view.members.iter().filter(|peer| !peer.problem.is_empty()) {
            problems.push(format!("member {}, as member {id} sees it: {}", peer.id, peer.problem));
        }
    }
    Report {
        cluster: &first.cluster,
        cluster_id: Some(&*first.cluster_id).filter(|id| !id.is_empty()),
        algorithm: &first.algorithm,
        pacing: &first.pacing,
        ready: ours.iter().any(|(_, view)| view.ready),
        members: first.members.iter().map(|member| row(member, &ours)).collect(),
        problems,
        is_mixed: !others.is_empty(),
    }
}

fn row<'a>(member: &'a MemberStatus, views: &[&'a (&'a str, Status)]) -> Row<'a> {
    let entry = |view: &'a Status| view.members.iter().find(|it| it.id == member.id);
    let reports = || views.iter().filter_map(|(_, view)| entry(view));
    let own = views.iter().copied().find(|(_, view)| view.member_id == member.id);
    let view = own.map(|(_, view)| view);
    let fresh = view.and_then(entry).or(reports().find(|it| it.state != MemberState::Silent));
    Row {
        id: member.id,
        peer_address: &member.peer_address,
        state: match fresh.map_or(MemberState::Silent, |it| it.state) {
            MemberState::Silent => "silent",
            MemberState::Joining => "joining",
            MemberState::Starting => "starting",
            MemberState::Voting => "voting",
            _ => "unknown",
        },
        suspects: fresh.map(|it| &*it.suspects),
        open_instances: fresh.map(|it| it.open_instances),
        lag: reports().map(|it| it.lag).max().unwrap_or(0),
        endpoint: own.map(|(address, _)| *address),
        ready: view.map(|it| it.ready),
        version: view.map(|it| &*it.version),
        log_length: view.map(|it| it.log_length),
        database_bytes: view.map(|it| it.database_bytes),
        quota_bytes: view.map(|it| it.quota_bytes),
    }
}

fn print(out: &mut impl Write, report: &Report) -> io::Result<()> {
    let Report { cluster, algorithm, pacing, .. } = report;
    let identity = report.cluster_id.map_or(String::new(), |id| format!(", identity {id}"));
    let title = format!("cluster {cluster}, algorithm {algorithm}, pacing {pacing}{identity}");
    writeln!(out, "{}\n", one_line(title))?;
    let heading = ["MEMBER", "ENDPOINT", "STATE", "READY", "SUSPECTS", "OPEN", "LAG", "DATABASE"];
    output::table(out, heading, report.members.iter().map(cells))?;
    output::problems(out, &report.problems)
}

fn cells(row: &Row) -> [String; 8] {
    [
        Some(row.id.to_string()),
        row.endpoint.map(String::from),
        Some(row.state.into()),
        row.ready.map(|ready| if ready { "yes" } else { "no" }.into()),
        row.suspects.map(id_list),
        row.open_instances.map(|count| count.to_string()),
        Some(row.lag.to_string()),
        row.database_bytes.map(|bytes| HumanBytes(bytes).to_string()),
    ]
    .map(|cell| cell.unwrap_or_else(|| "-".into()))
}

//! What each member knows of one name.

use std::{
    fmt::{self, Display},
    io::{self, Write},
};

use serde::Serialize;
use yolmt_core::algorithm::Shown;
use yolmt_proto::inspect::{self, InspectNameResponse, Kind, Phase};

use super::{
    ask::Answers,
    words::{self, Progress},
};
use crate::cli::{
    output::{JsonValue, id_list, problems},
    terminal::{Escaped, one_line},
};

#[derive(Serialize)]
pub struct Report<'a> {
    name: &'a str,
    members: Vec<Member<'a>>,
    problems: Vec<String>,
}

#[derive(Serialize)]
struct Member<'a> {
    id: u32,
    endpoint: &'a str,
    shows_values: bool,
    instances: Vec<Instance<'a>>,
}

#[derive(Serialize)]
struct Instance<'a> {
    kind: &'static str,
    version: Option<u64>,
    phase: &'static str,
    awaited: bool,
    #[serde(skip_serializing_if = "str::is_empty")]
    retired_prefix: &'a str,
    #[serde(flatten)]
    value: Option<JsonValue<'a>>,
    #[serde(skip_serializing_if = "str::is_empty")]
    version_text: &'a str,
    #[serde(flatten)]
    open: Option<Open<'a>>,
    #[serde(skip)]
    wire: &'a inspect::Inspection,
}

#[derive(Serialize)]
struct Open<'a> {
    #[serde(flatten)]
    progress: Progress<'a>,
    process: u32,
    stepping: bool,
    state: Option<Blob<'a>>,
    peers: Vec<Peer<'a>>,
}

#[derive(Serialize)]
struct Peer<'a> {
    id: u32,
    process: u32,
    started: bool,
    unacknowledged_count: u64,
    unacknowledged: Vec<Blob<'a>>,
    waiting_count: u64,
}

#[derive(Serialize)]
struct Blob<'a> {
    size_bytes: u64,
    text: Option<&'a str>,
}

impl<'a> Report<'a> {
    pub fn new(name: &'a str, answers: &'a Answers<InspectNameResponse>) -> Self {
        // A retirement covers every kind, and is shown once.
        let all = answers.members.values().flat_map(|answer| &answer.response.inspections);
        let in_use =
            all.filter(|it| it.awaited || !matches!(it.phase(), Phase::Unknown | Phase::Retired));
        let mut kinds: Vec<_> = in_use.map(|it| it.kind).collect();
        if kinds.is_empty() {
            kinds.push(Kind::Decision.into());
        }
        let (mut members, mut problems) = (Vec::new(), answers.problems.clone());
        for (&id, answer) in &answers.members {
            let InspectNameResponse { inspections, shows_values, text_problem, .. } =
                &answer.response;
            let shown = inspections.iter().filter(|it| kinds.contains(&it.kind));
            let instances = shown.map(Instance::from).collect();
            members.push(Member {
                id,
                endpoint: &answer.endpoint,
                shows_values: *shows_values,
                instances,
            });
            if !text_problem.is_empty() {
                problems.push(format!("member {id} shows only sizes: {text_problem}"));
            }
        }
        Self { name, members, problems }
    }

    pub fn print(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "name {}", Escaped(self.name.as_bytes()))?;
        for Member { id, endpoint, instances, .. } in &self.members {
            for instance in instances {
                let title = format!("member {id} at {endpoint}: {}", instance.summary());
                writeln!(out, "\n{}", one_line(title))?;
                for (label, text) in instance.details() {
                    writeln!(out, "  {label:13} {}", one_line(text))?;
                }
            }
        }
        if self.members.iter().any(|member| !member.shows_values) {
            writeln!(out, "\nValues, states and messages are shown only to the admin role.")?;
        }
        problems(out, &self.problems)
    }
}

impl<'a> From<&'a inspect::Inspection> for Instance<'a> {
    fn from(wire: &'a inspect::Inspection) -> Self {
        Self {
            kind: words::kind(wire.kind()),
            version: words::version(wire.version),
            phase: match wire.phase() {
                Phase::Unspecified => "other",
                Phase::Unknown => "unknown",
                Phase::Open => "open",
                Phase::Closing => "closing",
                Phase::Decided => "decided",
                Phase::Retired => "retired",
            },
            awaited: wire.awaited,
            retired_prefix: &wire.retired_prefix,
            value: wire.value.as_deref().map(JsonValue::from),
            version_text: &wire.version_text,
            open: wire.open.as_ref().and_then(Open::new),
            wire,
        }
    }
}

impl Instance<'_> {
    fn summary(&self) -> String {
        let what = words::kind_and_version(self.kind, self.version);
        let awaited = if self.awaited { "; a call waits for it" } else { "" };
        match self.wire.phase() {
            Phase::Retired => {
                format!("retired, under the prefix {}", Escaped(self.retired_prefix.as_bytes()))
            }
            Phase::Unknown if self.wire.kind() == Kind::Decision => format!("unknown{awaited}"),
            Phase::Closing => format!("closing {what}; the outcome is on no disk yet{awaited}"),
            Phase::Open if self.version.is_none() => format!("open{awaited}"),
            Phase::Decided if self.version.is_none() => "decided".into(),
            _ => format!("{} {what}{awaited}", self.phase),
        }
    }

    fn details(&self) -> Vec<(String, String)> {
        let value = self.wire.value.as_deref().map(|value| Shown(value).to_string());
        let value =
            value.or(Some(self.version_text.into()).filter(|_| !self.version_text.is_empty()));
        match &self.open {
            Some(open) => open.details(value),
            None => value.map(|value| ("value".into(), value)).into_iter().collect(),
        }
    }
}

impl<'a> Open<'a> {
    fn new(open: &'a inspect::OpenDetails) -> Option<Self> {
        let peer = |peer: &'a inspect::Peer| Peer {
            id: peer.id,
            process: peer.process,
            started: peer.started,
            unacknowledged_count: peer.unacknowledged_count,
            unacknowledged: peer.unacknowledged.iter().map(Blob::from).collect(),
            waiting_count: peer.waiting_count,
        };
        Some(Self {
            progress: open.instance.as_ref()?.into(),
            process: open.process,
            stepping: open.stepping,
            state: open.state.as_ref().map(Blob::from),
            peers: open.peers.iter().map(peer).collect(),
        })
    }

    fn details(&self, input: Option<String>) -> Vec<(String, String)> {
        let Self { progress, process, .. } = self;
        let mut lines = Vec::new();
        let mut add = |label: &str, text: String| lines.push((label.to_owned(), text));
        let stepping = if self.stepping { "; the algorithm is working on a step" } else { "" };
        add("age", progress.age());
        add("round", format!("{}, as process {process}{stepping}", progress.round));
        input.into_iter().for_each(|input| add("input", input));
        add("state", self.state.as_ref().map_or("none yet".into(), Blob::to_string));
        add("suspects", id_list(progress.suspects));
        let failure = progress.last_failure.as_ref().map(|last| {
            let (age, count) = (words::duration(last.age_ms), last.count);
            let since = if last.persists { "to be tried again" } else { "a later step succeeded" };
            format!("{} ({age} ago, {count} in all, {since})", last.message)
        });
        add("last failure", failure.unwrap_or("none".into()));
        for peer in &self.peers {
            add(&format!("member {}", peer.id), peer.to_string());
            peer.unacknowledged.iter().for_each(|message| add("", format!("  {message}")));
        }
        lines
    }
}

impl Display for Peer<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "process {}", self.process)?;
        if !self.started {
            write!(formatter, "; has not confirmed the instance")?;
        }
        if self.waiting_count > 0 {
            write!(formatter, "; its messages that wait for a step: {}", self.waiting_count)?;
        }
        write!(formatter, "; unacknowledged messages: {}", self.unacknowledged_count)
    }
}

impl<'a> From<&'a inspect::Blob> for Blob<'a> {
    fn from(blob: &'a inspect::Blob) -> Self {
        Self { size_bytes: blob.size_bytes, text: blob.text.as_deref() }
    }
}

impl Display for Blob<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.text {
            Some(text) => formatter.write_str(text),
            None => write!(formatter, "{} bytes", self.size_bytes),
        }
    }
}

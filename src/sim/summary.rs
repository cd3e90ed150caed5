//! Frames, writes and requests in the words of a trace.

use std::fmt::{self, Formatter};

use super::violation::Shown;
use crate::{
    Batch, EntryPayload, ExtendedFrame, Outcome, Rejection, Request,
    chain::{Chain, ChainBody},
    frame::{Input, InstanceMessages},
};

/// Shows what it wraps on one line.
pub(super) struct Summary<'a, T>(pub &'a T);

impl fmt::Display for Summary<'_, ExtendedFrame> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let ExtendedFrame { frame, extension } = self.0;
        let (body, mut parts) = (&frame.body, Vec::new());
        if let Some(range) = &body.span {
            let entries = range.facts.iter().map(|entry| Summary(entry).to_string());
            let entries = entries.collect::<Vec<_>>().join(", ");
            parts.push(format!("log {} to {} [{entries}]", range.after + 1, range.through));
        }
        parts.extend(body.answers.iter().map(|entry| format!("answer {}", Summary(entry))));
        for (place, messages) in (0..).zip(&body.parcels) {
            let is_failing = extension.as_ref().is_some_and(|it| it.failing.contains(&place));
            parts.push(format!(
                "{}{}",
                Summary(messages),
                if is_failing { " failing" } else { "" }
            ));
        }
        parts.extend(body.questions.iter().map(|probe| format!("has {:?} started?", probe.name)));
        let started = |is_started| if is_started { "it has started" } else { "it has not started" };
        parts.extend(body.findings.iter().map(|reply| started(reply.started).to_owned()));
        let chains = extension.as_ref().and_then(|it| it.chains.as_ref());
        parts.extend(chains.into_iter().flat_map(describe_chains));
        formatter.write_str(&parts.join("; "))
    }
}

fn describe_chains(body: &ChainBody) -> Vec<String> {
    let chain =
        |bytes| Chain::decode(bytes).map_or_else(|it| it.to_string(), |it| format!("{it:?}"));
    let forwards = body.forwards.iter().map(|forward| match &forward.submission {
        Some(it) => format!("a command for {} after version {}", chain(&forward.chain), it.base),
        None => format!("a waiter leaves {}", chain(&forward.chain)),
    });
    let probes = body.probes.iter().map(|probe| format!("how far is {}?", chain(&probe.chain)));
    let replies = body.replies.iter().map(|reply| format!("version {} has started", reply.started));
    let timers = body.timers.iter().map(|it| format!("{} has {} us", chain(&it.chain), it.left_us));
    forwards.chain(probes).chain(replies).chain(timers).collect()
}

impl fmt::Display for Summary<'_, InstanceMessages> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let InstanceMessages { name, input, awaited, messages, acknowledgements } = self.0;
        write!(formatter, "{name:?}")?;
        if !messages.is_empty() {
            let numbers: Vec<_> = messages.iter().map(|message| message.number).collect();
            write!(formatter, " messages {numbers:?}")?;
        }
        if !acknowledgements.is_empty() {
            write!(formatter, " acks {acknowledgements:?}")?;
        }
        let flags = [(*input != Input::Absent, " input"), (*awaited, " awaited")];
        flags
            .iter()
            .filter(|(is_set, _)| *is_set)
            .try_for_each(|(_, word)| formatter.write_str(word))
    }
}

impl fmt::Display for Summary<'_, EntryPayload> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            EntryPayload::Decision { name, .. } if name.version().is_some() => {
                write!(formatter, "{name:?}")
            }
            EntryPayload::Decision { name, value } => {
                write!(formatter, "{name:?} is {}", Shown(value))
            }
            EntryPayload::Retirement(prefix) => write!(formatter, "{prefix:?} is retired"),
        }
    }
}

impl fmt::Display for Summary<'_, Batch> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let Batch { ledger: state, open, closed, log } = self.0;
        write!(formatter, "write {}", state.lineage.latest().step)?;
        if !state.joined {
            formatter.write_str(" (joining)")?;
        }
        open.iter().try_for_each(|(name, _)| write!(formatter, "; stores {name:?}"))?;
        closed.iter().try_for_each(|name| write!(formatter, "; deletes {name:?}"))?;
        log.iter().try_for_each(|entry| write!(formatter, "; logs {}", Summary(&entry.fact)))
    }
}

impl fmt::Display for Summary<'_, Request> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            Request::Propose { name, value, detach } => {
                let how = if *detach { ", detached" } else { "" };
                write!(formatter, "propose {} for {name:?}{how}", Shown(value))
            }
            Request::Await(name) => write!(formatter, "await {name:?}"),
            Request::Get(name) => write!(formatter, "get {name:?}"),
            Request::Retire(prefix) => write!(formatter, "retire {prefix:?}"),
        }
    }
}

impl fmt::Display for Summary<'_, Result<Outcome, Rejection>> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            Ok(Outcome::Decided(value)) => write!(formatter, "Ok(Decided({}))", Shown(value)),
            other => write!(formatter, "{other:?}"),
        }
    }
}

//! Frames, writes and requests in the words of a trace.

use std::fmt::{self, Formatter};

use super::violation::Shown;
use crate::{
    Batch, ExtendedFrame, Fact, Outcome, Rejection, Request,
    frame::{Input, Parcel},
};

/// Shows what it wraps on one line.
pub(super) struct Summary<'a, T>(pub &'a T);

impl fmt::Display for Summary<'_, ExtendedFrame> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let ExtendedFrame { frame, extension } = self.0;
        let (body, mut parts) = (&frame.body, Vec::new());
        if let Some(span) = &body.span {
            let facts = span.facts.iter().map(|fact| Summary(fact).to_string());
            let facts = facts.collect::<Vec<_>>().join(", ");
            parts.push(format!("log {} to {} [{facts}]", span.after + 1, span.through));
        }
        parts.extend(body.answers.iter().map(|fact| format!("answer {}", Summary(fact))));
        for (place, parcel) in (0..).zip(&body.parcels) {
            let is_failing = extension.as_ref().is_some_and(|it| it.failing.contains(&place));
            parts.push(format!("{}{}", Summary(parcel), if is_failing { " failing" } else { "" }));
        }
        parts.extend(body.questions.iter().map(|asked| format!("has {:?} started?", asked.name)));
        let started = |is_started| if is_started { "it has started" } else { "it has not started" };
        parts.extend(body.findings.iter().map(|finding| started(finding.started).to_owned()));
        formatter.write_str(&parts.join("; "))
    }
}

impl fmt::Display for Summary<'_, Parcel> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let Parcel { name, input, awaited, messages, acknowledgements } = self.0;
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

impl fmt::Display for Summary<'_, Fact> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        match self.0 {
            Fact::Decision { name, value } => write!(formatter, "{name:?} is {}", Shown(value)),
            Fact::Retirement(prefix) => write!(formatter, "{prefix:?} is retired"),
        }
    }
}

impl fmt::Display for Summary<'_, Batch> {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let Batch { ledger, open, closed, log } = self.0;
        write!(formatter, "write {}", ledger.lineage.latest().step)?;
        if !ledger.joined {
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

//! The oldest open instances of all members, merged into one list.

use std::{
    cmp::Reverse,
    collections::BTreeMap,
    io::{self, Write},
};

use serde::Serialize;
use yolmt_proto::inspect::ListOpenInstancesResponse;

use super::{
    ask::Answers,
    words::{self, Progress},
};
use crate::cli::{
    output::{id_list, problems, table},
    terminal::Escaped,
};

#[derive(Serialize)]
pub struct Report<'a> {
    instances: Vec<Instance<'a>>,
    members: Vec<Member<'a>>,
    problems: &'a [String],
    /// At least this many instances are open.
    #[serde(skip)]
    open_count: u64,
}

#[derive(Serialize)]
struct Member<'a> {
    id: u32,
    endpoint: &'a str,
    open_instances: u64,
}

#[derive(Serialize)]
struct Instance<'a> {
    name: &'a str,
    kind: &'static str,
    version: Option<u64>,
    /// The members that have it open, of which there is at least one.
    members: Vec<OpenOn<'a>>,
}

#[derive(Serialize)]
struct OpenOn<'a> {
    id: u32,
    #[serde(flatten)]
    progress: Progress<'a>,
}

impl<'a> Report<'a> {
    pub fn new(answers: &'a Answers<ListOpenInstancesResponse>, limit: usize) -> Self {
        let (mut merged, mut members) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
        for (&id, answer) in &answers.members {
            let open_instances = answer.response.open_count;
            members.push(Member { id, endpoint: &answer.endpoint, open_instances });
            for open in &answer.response.instances {
                let key = (&*open.name, words::kind(open.kind()), words::version(open.version));
                merged.entry(key).or_default().push(OpenOn { id, progress: open.into() });
            }
        }
        let counts = members.iter().map(|member| member.open_instances);
        let open_count = counts.fold(merged.len() as u64, u64::max);
        let mut instances: Vec<_> = merged
            .into_iter()
            .map(|((name, kind, version), members)| Instance { name, kind, version, members })
            .collect();
        instances.sort_by_key(|instance| Reverse(instance.oldest().age_ms));
        instances.truncate(limit);
        Self { instances, members, problems: &answers.problems, open_count }
    }

    pub fn print(&self, out: &mut impl Write) -> io::Result<()> {
        if self.instances.is_empty() {
            writeln!(out, "No instance is open on the members that answered.")?;
        } else {
            let heading = ["AGE", "ROUND", "OPEN ON", "FAILING ON", "KIND", "NAME"];
            table(out, heading, self.instances.iter().map(Instance::cells))?;
        }
        let (shown_count, open_count) = (self.instances.len() as u64, self.open_count);
        if shown_count < open_count {
            writeln!(
                out,
                "\nThese are the oldest {shown_count} of at least {open_count}; see --limit and --prefix."
            )?;
        }
        problems(out, self.problems)
    }
}

impl Instance<'_> {
    fn progress(&self) -> impl Iterator<Item = &Progress<'_>> {
        self.members.iter().map(|member| &member.progress)
    }

    fn oldest(&self) -> &Progress<'_> {
        self.progress().max_by_key(|it| it.age_ms).expect("some member has it open")
    }

    fn cells(&self) -> [String; 6] {
        let ids = |holds: fn(&Progress) -> bool| {
            let members = self.members.iter().filter(|member| holds(&member.progress));
            id_list(&members.map(|member| member.id).collect::<Vec<_>>())
        };
        [
            self.oldest().age(),
            self.progress().map(|it| it.round).fold(0, u64::max).to_string(),
            ids(|_| true),
            ids(|it| it.last_failure.as_ref().is_some_and(|last| last.persists)),
            words::kind_and_version(self.kind, self.version),
            Escaped(self.name.as_bytes()).to_string(),
        ]
    }
}

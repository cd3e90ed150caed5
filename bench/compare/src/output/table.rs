//! The results as Markdown.

use std::collections::BTreeSet;

use super::{Results, number};
use crate::{
    measure::{KEPT_TTL, STALL_ATTEMPT_TIMEOUT, STALL_CLIENTS, SYNC_DELAY},
    plan::{Figure, ServiceWork, Trial, Work},
    scenario::Goal,
    summary::{Outcome, median_of},
};

const COSTS: [Figure; 8] = [
    Figure::MemberCpuMicros,
    Figure::GeneratorCpuMicros,
    Figure::Syncs,
    Figure::Messages,
    Figure::Frames,
    Figure::PeerBytes,
    Figure::StoredBytes,
    Figure::DiskBytes,
];

pub fn render(results: &Results) -> String {
    let sections = [comparisons(results), costs(results), failures(results), method(results)];
    let sections: Vec<_> = sections.into_iter().filter(|text| !text.is_empty()).collect();
    sections.join("\n")
}

fn comparisons(results: &Results) -> String {
    let cells = |outcome: &Outcome| {
        let row = outcome.row;
        let baseline = row.baseline.map_or(String::new(), |(system, _)| {
            let label = if system == row.system { "before" } else { system.label() };
            format!("{} ({label})", cell(outcome.baseline_value))
        });
        let ratio = match outcome.ratios[..] {
            [low, .., high] => {
                format!("{} ({} to {})", cell(outcome.ratio), number(low), number(high))
            }
            _ => outcome.ratio.map(number).unwrap_or_default(),
        };
        vec![
            row.work.label().to_owned(),
            row.system.label().to_owned(),
            row.figure.label().to_owned(),
            cell(outcome.value),
            baseline,
            ratio,
            goal_text(outcome),
        ]
    };
    let head = ["work", "system", "figure", "median", "against", "ratio (range)", "target"];
    table("Comparisons", &head, results.rows.iter().map(cells).collect())
}

fn goal_text(outcome: &Outcome) -> String {
    let goal = match outcome.row.goal {
        None => return String::new(),
        Some(Goal::AtLeast(bound)) => format!("at least {bound}"),
        Some(Goal::AtMost(bound)) => format!("at most {bound}"),
        Some(Goal::Below(bound)) => format!("below {bound}"),
    };
    match outcome.goal_met {
        Some(true) => format!("{goal}: met"),
        Some(false) => format!("{goal}: **missed**"),
        None => format!("{goal}: not measured"),
    }
}

fn costs(results: &Results) -> String {
    let with_costs = results.samples.iter().filter(|sample| sample.figures.contains_key(&COSTS[0]));
    let trials: BTreeSet<_> = with_costs.map(|sample| sample.trial).collect();
    let cells = |trial: Trial| {
        let labels = [trial.work.label(), trial.system.label()].map(str::to_owned);
        let medians = COSTS.map(|figure| cell(median_of(&results.samples, trial, figure)));
        labels.into_iter().chain(medians).collect()
    };
    let head = [&["work", "system"][..], &COSTS.map(Figure::label)].concat();
    table(
        "Cost of one decision or call, over all members",
        &head,
        trials.into_iter().map(cells).collect(),
    )
}

fn failures(results: &Results) -> String {
    let rows = results.samples.iter().filter_map(|sample| {
        let error = sample.error.as_ref()?.replace(['\n', '|'], " ");
        let Trial { work, system } = sample.trial;
        Some(vec![work.label().into(), system.label().into(), sample.repeat.to_string(), error])
    });
    table("Failed trials", &["work", "system", "repeat", "cause"], rows.collect())
}

fn method(results: &Results) -> String {
    let Results { machine, versions, seconds, stored, .. } = results;
    let ran = |work| results.samples.iter().any(|sample| sample.trial.work == work);
    let mut notes = vec![
        format!(
            "{} cores of {}, {:.0} GiB, Linux {}, {}; load average {} at the start.",
            machine.cores,
            machine.cpu,
            machine.memory_gib,
            machine.kernel,
            machine.disk,
            machine.load_average
        ),
        format!("{}. All members and the load generator share the machine.", versions.join(", ")),
        format!(
            "Each trial starts a fresh cluster, and throughput is measured for {seconds} s after \
             a warm-up. Names are fresh and random, and values have 256 bytes unless stated. A \
             ratio is the median of the ratios within each repeat."
        ),
    ];
    if !results.serve_args.is_empty() {
        notes.push(format!("yolmt ran with `{}`.", results.serve_args.join(" ")));
    }
    if ran(Work::Batch) {
        notes.push("etcd's batch is one transaction with 128 comparisons and 128 puts.".into());
    }
    if ran(Work::Kill) || ran(Work::Stop) {
        notes.push(format!(
            "A stall is the longest that one of {STALL_CLIENTS} clients of the surviving members \
             waits for an answer, trying again every {STALL_ATTEMPT_TIMEOUT:?}. etcd loses its \
             leader. Tuned, it has a 10 ms heartbeat and a 100 ms election time-out."
        ));
    }
    if ran(Work::SlowSyncs) {
        notes.push(format!(
            "Syncs in a row are the median latency over {SYNC_DELAY:?}, while strace delays every \
             sync by that much. The fraction is the rest of the work."
        ));
    }
    if ran(Work::Growth) {
        notes.push(format!(
            "Growth times {0} decisions in batches with {0} stored, and again with {1}.",
            number(*stored as f64),
            number(*stored as f64 * 10.0)
        ));
    }
    if results.samples.iter().any(|sample| matches!(sample.trial.work, Work::Service(_))) {
        notes.push("Each of yolmt's puts and appends carries a request id.".into());
    }
    if ran(Work::Service(ServiceWork::Append)) {
        notes.push("In place of appends, etcd puts to one key.".into());
    }
    if ran(Work::Service(ServiceWork::HandOver)) {
        notes.push(
            "A client releases the lock as soon as it has it, and the two count as one call. The \
             TTL outlasts the trial, so nothing is renewed. etcd's clients use its Lock service, \
             with one lease each."
                .into(),
        );
    }
    if ran(Work::Service(ServiceWork::KeepLocks)) {
        notes.push(format!(
            "Locks are kept for {} s, with a TTL of {KEPT_TTL:?}. One counts as lost if a member \
             says so, or if the TTL runs out by its holder's clock. etcd is left out, since it \
             does not write renewals to disk.",
            results.lock_seconds
        ));
    }
    if ran(Work::Service(ServiceWork::KeyGrowth)) {
        notes.push(format!(
            "Growth in keys compares the peak memory after {} keys are written with that after {}.",
            number(results.keys as f64),
            number(results.keys as f64 * 10.0)
        ));
    }
    format!("## Method\n\n- {}\n", notes.join("\n- "))
}

fn cell(value: Option<f64>) -> String {
    value.map_or("n/a".into(), number)
}

fn table(title: &str, head: &[&str], rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() {
        return String::new();
    }
    let rule = "| --- ".repeat(head.len());
    let body: String = rows.iter().map(|cells| format!("| {} |\n", cells.join(" | "))).collect();
    format!("## {title}\n\n| {} |\n{rule}|\n{body}", head.join(" | "))
}

//! What an import shows: its progress, each conflict, and the totals.

use std::{
    io::{self, Write},
    process::ExitCode,
};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use serde_json::json;
use yolmt_core::chain::Kind;

use super::counts::ChainCounts;
use crate::cli::{
    exit,
    output::{Format, json_line},
    terminal::Escaped,
};

const BAR: &str = "{wide_bar} {human_pos}/{human_len} records, {eta} left";

#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    InPlace,
    Conflict,
    Retired,
}

#[derive(Default, Serialize)]
struct Totals {
    /// Decisions that the cluster now holds as the file has them, new or not.
    decisions: u64,
    retirements: u64,
    /// Decisions, keys, locks and logs under a retired prefix.
    skipped: u64,
    conflicts: u64,
    #[serde(flatten, skip_serializing_if = "ChainCounts::is_zero")]
    chains: ChainCounts,
}

pub struct Report {
    format: Format,
    bar: ProgressBar,
    totals: Totals,
}

impl Report {
    pub fn new(format: Format, records: u64) -> anyhow::Result<Self> {
        let bar = ProgressBar::new(records)
            .with_style(ProgressStyle::with_template(BAR)?)
            .with_finish(ProgressFinish::AndClear);
        Ok(Self { format, bar, totals: Totals::default() })
    }

    pub fn retirement(&mut self) {
        self.totals.retirements += 1;
        self.bar.inc(1);
    }

    pub fn log_entries(&mut self, count: usize) {
        self.bar.inc(count as u64);
    }

    /// Notes what became of a key, a lock or a log, or else of a decision.
    pub fn record(
        &mut self,
        line: u64,
        kind: Option<Kind>,
        name: &str,
        fate: Fate,
    ) -> io::Result<()> {
        self.bar.inc(1);
        match (fate, kind) {
            (Fate::InPlace, None) => self.totals.decisions += 1,
            (Fate::InPlace, Some(kind)) => self.totals.chains.add(kind),
            (Fate::Retired, _) => self.totals.skipped += 1,
            (Fate::Conflict, _) => {
                self.totals.conflicts += 1;
                self.bar.suspend(|| self.conflict(line, kind.map(Kind::as_str), name))?;
            }
        }
        Ok(())
    }

    fn conflict(&self, line: u64, kind: Option<&str>, name: &str) -> io::Result<()> {
        let (out, escaped) = (&mut io::stdout(), Escaped(name.as_bytes()));
        match (self.format.json, kind) {
            (true, None) => json_line(out, &json!({ "conflict": name, "line": line })),
            (true, Some(kind)) => {
                json_line(out, &json!({ "conflict": name, "kind": kind, "line": line }))
            }
            (false, None) => writeln!(out, "line {line}: already decided otherwise: {escaped}"),
            (false, Some(kind)) => {
                writeln!(out, "line {line}: the {kind} already holds something else: {escaped}")
            }
        }
    }

    pub fn finish(self) -> anyhow::Result<ExitCode> {
        self.bar.finish_and_clear();
        let Totals { decisions, retirements, skipped, conflicts, chains } = &self.totals;
        if self.format.json {
            json_line(&mut io::stdout(), &self.totals)?;
        } else {
            writeln!(
                io::stdout(),
                "decisions: {decisions}, retirements: {retirements}, \
                 skipped as retired: {skipped}, conflicts: {conflicts}{chains}"
            )?;
        }
        Ok(if *conflicts > 0 { exit::LOST.into() } else { ExitCode::SUCCESS })
    }
}

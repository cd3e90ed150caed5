//! The runs of one algorithm in one model: their distribution, as text and as CSV.

use std::io::{self, Write};

use yolmt_core::sim::{Measure, Model, Probabilities};

/// The length of a histogram's longest bar.
const BAR_WIDTH: usize = 40;

pub struct Sample<'a> {
    pub algorithm: &'a str,
    pub model: Model,
    pub first_seed: u64,
    /// At least one.
    pub measures: Vec<Measure>,
}

/// Figures of runs. A run that did not end has none, and counts as longer than all that did.
pub struct Distribution {
    sorted: Vec<u64>,
    count: usize,
}

impl Distribution {
    fn new(figures: impl ExactSizeIterator<Item = Option<u64>>) -> Self {
        let count = figures.len();
        let mut sorted: Vec<u64> = figures.flatten().collect();
        sorted.sort_unstable();
        Self { sorted, count }
    }

    /// The smallest figure that `percent` of the runs do not pass.
    pub fn percentile(&self, percent: usize) -> Option<u64> {
        self.sorted.get((self.count * percent).div_ceil(100).saturating_sub(1)).copied()
    }

    fn write_row(&self, out: &mut dyn Write, label: &str) -> io::Result<()> {
        write!(out, "  {label:<8}")?;
        for percent in [0, 50, 90, 99, 100] {
            match self.percentile(percent) {
                Some(figure) => write!(out, "{figure:>8}")?,
                None => write!(out, "{:>8}", "-")?,
            }
        }
        writeln!(out)
    }

    /// Each bucket ends at a power of two.
    fn write_histogram(&self, out: &mut dyn Write, label: &str) -> io::Result<()> {
        let bucket = |figure: &u64| figure.next_power_of_two();
        let buckets = || self.sorted.chunk_by(|a, b| bucket(a) == bucket(b));
        let tallest = buckets().map(<[u64]>::len).max().unwrap_or(1);
        writeln!(out, "\n  {label:>13}    runs")?;
        for figures in buckets() {
            let (end, count) = (bucket(&figures[0]), figures.len());
            let start = if end == 1 { figures[0] } else { end / 2 + 1 };
            let range = if start == end { end.to_string() } else { format!("{start} to {end}") };
            let bar = "#".repeat((count * BAR_WIDTH).div_ceil(tallest));
            writeln!(out, "  {range:>13} {count:>7}  {bar}")?;
        }
        Ok(())
    }
}

impl Sample<'_> {
    pub fn probabilities(&self) -> Option<Probabilities> {
        match self.model {
            Model::Probabilistic(probabilities) => Some(probabilities),
            _ => None,
        }
    }

    pub fn title(&self) -> String {
        match self.probabilities() {
            Some(Probabilities { delivery, .. }) => {
                format!("{}, delivery {delivery}", self.algorithm)
            }
            None => self.algorithm.to_owned(),
        }
    }

    pub fn steps(&self) -> Distribution {
        Distribution::new(self.measures.iter().map(|measure| measure.steps))
    }

    pub fn write_summary(&self, out: &mut dyn Write, with_histogram: bool) -> io::Result<()> {
        let (mut steps, is_eager) = (self.steps(), self.model == Model::Eager);
        let unfinished = steps.count - steps.sorted.len();
        if is_eager {
            steps.count -= unfinished;
        }
        let unit = if is_eager || self.model == Model::CrashStop { "ticks" } else { "steps" };
        writeln!(out, "\n{}", self.title())?;
        writeln!(out, "{:>18}{:>8}{:>8}{:>8}{:>8}", "min", "median", "p90", "p99", "max")?;
        steps.write_row(out, unit)?;
        Distribution::new(self.measures.iter().map(|measure| Some(measure.rounds)))
            .write_row(out, "rounds")?;
        match unfinished {
            0 => {}
            _ if is_eager => writeln!(
                out,
                "  {unfinished} runs lost too many disks, and rightly refused to serve"
            )?,
            _ => writeln!(out, "  {unfinished} runs were given up at --max-steps")?,
        }
        if with_histogram && !steps.sorted.is_empty() {
            steps.write_histogram(out, unit)
        } else {
            Ok(())
        }
    }
}

/// A remote algorithm names itself. The name must stay one field, and must not become a formula.
fn csv_field(name: &str) -> String {
    let guard = if name.starts_with(['=', '+', '-', '@']) { "'" } else { "" };
    let quote = if name.contains([',', '"']) { "\"" } else { "" };
    format!("{quote}{guard}{}{quote}", name.replace('"', "\"\""))
}

pub fn write_csv(
    out: &mut dyn Write,
    model: &str,
    size: u32,
    samples: &[Sample],
) -> io::Result<()> {
    writeln!(out, "algorithm,model,size,delivery,up,variation,dying,seed,steps,rounds")?;
    for sample in samples {
        let chances = sample.probabilities().map_or(",,,".to_owned(), |chances| {
            let Probabilities { delivery, up, variation, dying } = chances;
            format!("{delivery},{up},{variation},{dying}")
        });
        let algorithm = csv_field(sample.algorithm);
        for (index, Measure { steps, rounds }) in (0..).zip(&sample.measures) {
            let seed = sample.first_seed.wrapping_add(index);
            let steps = steps.map(|steps| steps.to_string()).unwrap_or_default();
            writeln!(out, "{algorithm},{model},{size},{chances},{seed},{steps},{rounds}")?;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_text_in_one_field() {
        let fields = ["paxos", "a, \"b\"", "=1+1"].map(csv_field);
        assert_eq!(fields, ["paxos", r#""a, ""b""""#, "'=1+1"]);
    }

    #[test]
    fn a_run_that_was_given_up_counts_as_the_longest() {
        let steps = Distribution::new([Some(9), None, Some(3), Some(5)].into_iter());
        let percentiles = [0, 50, 75, 76, 100].map(|percent| steps.percentile(percent));
        assert_eq!(percentiles, [Some(3), Some(5), Some(9), None, None]);
    }
}

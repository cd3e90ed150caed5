//! From the samples of all repeats to medians.

use serde::Serialize;

use crate::{
    measure::Figures,
    plan::{Figure, Trial},
    scenario::Row,
};

/// One run of one trial.
#[derive(Serialize)]
pub struct Sample {
    #[serde(flatten)]
    pub trial: Trial,
    pub repeat: u32,
    /// Empty if the trial failed.
    pub figures: Figures,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// A row with its medians. They are missing where all their trials failed.
#[derive(Serialize)]
pub struct Outcome {
    #[serde(flatten)]
    pub row: Row,
    pub value: Option<f64>,
    pub baseline_value: Option<f64>,
    /// The median of `ratios`, which need not be the ratio of the two medians.
    pub ratio: Option<f64>,
    /// One for each repeat, ascending.
    pub ratios: Vec<f64>,
    pub goal_met: Option<bool>,
}

impl Outcome {
    pub fn new(row: Row, samples: &[Sample]) -> Self {
        let trial = Trial { work: row.work, system: row.system };
        let baseline = row.baseline.map(|(system, figure)| (Trial { system, ..trial }, figure));
        let ratio_in = |(repeat, value): (u32, f64)| {
            let (trial, figure) = baseline?;
            let (_, divisor) = values(samples, trial, figure).find(|(n, _)| *n == repeat)?;
            (divisor > 0.0).then(|| value / divisor)
        };
        let ratios = sorted(values(samples, trial, row.figure).filter_map(ratio_in));
        let (value, ratio) = (median_of(samples, trial, row.figure), median(&ratios));
        let judged = if baseline.is_some() { ratio } else { value };
        Self {
            row,
            value,
            baseline_value: baseline.and_then(|(trial, figure)| median_of(samples, trial, figure)),
            ratio,
            ratios,
            goal_met: row.goal.zip(judged).map(|(goal, judged)| goal.is_met_by(judged)),
        }
    }
}

pub fn median_of(samples: &[Sample], trial: Trial, figure: Figure) -> Option<f64> {
    median(&sorted(values(samples, trial, figure).map(|(_, value)| value)))
}

fn values(samples: &[Sample], trial: Trial, figure: Figure) -> impl Iterator<Item = (u32, f64)> {
    let of_trial = samples.iter().filter(move |sample| sample.trial == trial);
    of_trial.filter_map(move |sample| Some((sample.repeat, *sample.figures.get(&figure)?)))
}

fn sorted(values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values
}

fn median(sorted: &[f64]) -> Option<f64> {
    let upper = sorted.get(sorted.len() / 2)?;
    Some(upper.midpoint(sorted[(sorted.len() - 1) / 2]))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{
        plan::{System, Work},
        scenario::Scenario,
    };

    fn outcome(repeats: &[(Option<f64>, Option<f64>)]) -> Outcome {
        let sample = |repeat, system, rate: Option<f64>| Sample {
            trial: Trial { work: Work::Single, system },
            repeat,
            figures: rate.map(|rate| (Figure::DecisionsPerSecond, rate)).into_iter().collect(),
            error: None,
        };
        let pair = |(n, &(ours, theirs))| {
            [sample(n, System::Yolmt, ours), sample(n, System::Etcd, theirs)]
        };
        let samples: Vec<_> = (1..).zip(repeats).flat_map(pair).collect();
        Outcome::new(Scenario::Single.rows()[0], &samples)
    }

    #[test]
    fn ratios_are_taken_within_a_repeat() {
        let outcome =
            outcome(&[(Some(10.0), Some(10.0)), (Some(30.0), Some(20.0)), (Some(40.0), Some(5.0))]);
        assert_eq!((outcome.value, outcome.baseline_value), (Some(30.0), Some(10.0)));
        assert_eq!((outcome.ratio, outcome.goal_met), (Some(1.5), Some(false)));
    }

    #[test]
    fn a_failed_trial_gives_no_ratio_and_meets_no_goal() {
        let outcome = outcome(&[(Some(10.0), None), (None, Some(1.0)), (Some(20.0), None)]);
        assert_eq!((outcome.value, outcome.ratio, outcome.goal_met), (Some(15.0), None, None));
    }
}

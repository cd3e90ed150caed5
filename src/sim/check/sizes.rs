//! The numbers of processes that runs have.

use std::ops::RangeInclusive;

use super::{CheckError, Subject};
use crate::{algorithm::Description, limits::MAX_MEMBERS, sim::random};

/// The sizes that are checked unless others are asked for.
const DEFAULT_SIZES: RangeInclusive<u32> = 1..=7;

/// Every algorithm must run with these, unless others are asked for.
const REQUIRED_SIZES: [u32; 2] = [3, 5];

/// The share of runs for each size from 1. Most mistakes show with 3 or 5, and cost least there.
const WEIGHTS: [u32; MAX_MEMBERS] = [1, 2, 66, 8, 20, 1, 2, 1, 1];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) struct Size {
    pub process_count: u32,
    pub max_faulty: u32,
}

pub(super) struct Sizes {
    /// At least one, in rising order.
    pub usable: Vec<Size>,
    /// Default sizes that the algorithm is not made for.
    pub skipped: Vec<u32>,
    pub description: Description,
}

impl Sizes {
    /// Asks the algorithm about each of `wanted`, or of the default sizes if that is empty.
    pub fn ask<S: Subject>(subject: &mut S, wanted: &[u32]) -> Result<Self, CheckError<S::Error>> {
        let mut describe = |process_count: u32| {
            assert!((1..=MAX_MEMBERS as u32).contains(&process_count), "no cluster has this size");
            let description = subject.describe(process_count).map_err(CheckError::Subject)?;
            match description.max_faulty {
                max_faulty if max_faulty < process_count.div_ceil(2) => Ok(description),
                max_faulty => Err(CheckError::Resilience { process_count, max_faulty }),
            }
        };
        let required = if wanted.is_empty() { &REQUIRED_SIZES } else { wanted };
        let description = describe(required[0])?;
        let mut sizes = Self { usable: Vec::new(), skipped: Vec::new(), description };
        let mut counts = if wanted.is_empty() { DEFAULT_SIZES.collect() } else { wanted.to_vec() };
        counts.sort_unstable();
        counts.dedup();
        for process_count in counts {
            match describe(process_count) {
                Ok(Description { max_faulty, .. }) => {
                    sizes.usable.push(Size { process_count, max_faulty });
                }
                Err(error) if required.contains(&process_count) => return Err(error),
                // An algorithm for one crash has no use for fewer than three processes.
                Err(error @ CheckError::Resilience { .. }) if process_count > 2 => {
                    return Err(error);
                }
                Err(_) => sizes.skipped.push(process_count),
            }
        }
        Ok(sizes)
    }

    /// The size of the run of `seed`. That run draws nothing else from the same numbers, so it
    /// stays the same when only its size is asked for.
    pub fn of_run(&self, seed: u64) -> Size {
        let weight = |size: &Size| WEIGHTS[size.process_count as usize - 1];
        let mut rest = random(!seed).u32(..self.usable.iter().map(weight).sum::<u32>());
        let is_drawn = |size: &&Size| rest.checked_sub(weight(size)).map(|it| rest = it).is_none();
        *self.usable.iter().find(is_drawn).expect("the weights add up")
    }
}

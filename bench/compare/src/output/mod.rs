//! The results as JSON, Markdown and SVG.

mod chart;
pub mod machine;
mod table;

use std::{fs, path::Path};

use anyhow::{Context, Result};
use serde::Serialize;

use crate::summary::{Outcome, Sample};

#[derive(Serialize)]
pub struct Results {
    pub machine: machine::Machine,
    pub versions: Vec<String>,
    pub serve_args: Vec<String>,
    pub seconds: u64,
    pub stored: u64,
    pub keys: u64,
    pub lock_seconds: u64,
    pub rows: Vec<Outcome>,
    pub samples: Vec<Sample>,
}

impl Results {
    pub fn markdown(&self) -> String {
        table::render(self)
    }

    pub fn write(&self, directory: &Path) -> Result<()> {
        for (name, text) in [
            ("results.json", serde_json::to_string_pretty(self)? + "\n"),
            ("results.md", self.markdown()),
            ("results.svg", chart::render(self)),
        ] {
            let path = directory.join(name);
            fs::write(&path, text).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}

/// Three significant digits, which is already more than a noisy machine repeats.
pub fn number(value: f64) -> String {
    if value <= 0.0 || !value.is_finite() {
        return value.to_string();
    }
    let rounded: f64 = format!("{value:.2e}").parse().unwrap_or(value);
    let decimals = (2 - rounded.log10().floor() as i32).max(0) as usize;
    let mut text = format!("{rounded:.decimals$}");
    if decimals == 0 {
        for comma in (1..text.len()).rev().skip(2).step_by(3) {
            text.insert(comma, ',');
        }
    }
    text
}

#[test]
fn numbers_have_three_digits_and_commas() {
    let texts = [0.0, 0.012345, 1.5, 99.96, 123.4, 1234.0, 123_456.0, 2_999_999.0].map(number);
    assert_eq!(texts, ["0", "0.0123", "1.50", "100", "123", "1,230", "123,000", "3,000,000"]);
}

//! Steps against loss, as SVG.

use std::io::{self, Write};

use super::sample::Sample;

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 440.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = WIDTH - 30.0;
const TOP: f64 = 70.0;
const BOTTOM: f64 = HEIGHT - 55.0;

/// These stay apart for readers who are colour-blind.
const COLOURS: [&str; 2] = ["#0072b2", "#d55e00"];

struct Point<'a> {
    algorithm: &'a str,
    loss_percent: f64,
    /// The 10th, 50th and 90th percentile of the steps, as far as runs ended.
    steps: [Option<u64>; 3],
}

struct Axes {
    max_loss_percent: u32,
    decades: u32,
}

impl Axes {
    fn x(&self, loss_percent: f64) -> f64 {
        LEFT + (RIGHT - LEFT) * loss_percent / f64::from(self.max_loss_percent)
    }

    /// What has no figure goes off the top.
    fn y(&self, steps: Option<u64>) -> f64 {
        let height = |steps: u64| (steps.max(1) as f64).log10() / f64::from(self.decades);
        BOTTOM - (BOTTOM - TOP) * steps.map_or(1.0, height)
    }

    fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        let limit = 10u64.pow(self.decades);
        let marks = (0..=self.decades).flat_map(|decade| [1, 2, 5].map(|n| n * 10u64.pow(decade)));
        for steps in marks.filter(|steps| *steps <= limit) {
            let y = self.y(Some(steps));
            writeln!(out, r##"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="#e2e2e2"/>"##)?;
            text(out, (LEFT - 8.0, y + 4.0), "end", &steps.to_string())?;
        }
        for percent in (0..=self.max_loss_percent).step_by(10) {
            text(out, (self.x(percent.into()), BOTTOM + 20.0), "middle", &format!("{percent}%"))?;
        }
        text(out, ((LEFT + RIGHT) / 2.0, HEIGHT - 12.0), "middle", "frames lost")?;
        writeln!(out, r#"<g transform="rotate(-90)">"#)?;
        text(out, (-(TOP + BOTTOM) / 2.0, 20.0), "middle", "steps (log scale)")?;
        writeln!(out, "</g>")
    }
}

fn text(out: &mut dyn Write, (x, y): (f64, f64), anchor: &str, words: &str) -> io::Result<()> {
    writeln!(out, r#"<text x="{x:.1}" y="{y:.1}" text-anchor="{anchor}">{words}</text>"#)
}

/// Draws the samples of the probabilistic model. Those of one algorithm must be adjacent.
pub fn write(out: &mut dyn Write, subtitle: &str, samples: &[Sample]) -> io::Result<()> {
    let mut points = Vec::new();
    for sample in samples {
        let (algorithm, steps) = (sample.algorithm, sample.steps());
        let steps = [10, 50, 90].map(|percent| steps.percentile(percent));
        let loss = sample.probabilities().map(|chances| 100.0 * (1.0 - chances.delivery));
        points.extend(loss.map(|loss_percent| Point { algorithm, loss_percent, steps }));
    }
    let max_loss = points.iter().map(|point| point.loss_percent.round() as u32).max();
    let max_steps = points.iter().flat_map(|point| point.steps).flatten().max();
    let axes = Axes {
        max_loss_percent: max_loss.unwrap_or(0).max(1).next_multiple_of(10),
        decades: max_steps.unwrap_or(1).max(1).ilog10() + 1,
    };
    let title = "Steps until all have decided: median, and 10th to 90th percentile";
    writeln!(
        out,
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" font-family="sans-serif" font-size="13" fill="#222">"##
    )?;
    writeln!(out, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    writeln!(out, r#"<text x="{LEFT}" y="28" font-size="15" font-weight="bold">{title}</text>"#)?;
    text(out, (LEFT, 48.0), "start", subtitle)?;
    axes.write(out)?;
    for (index, series) in points.chunk_by_mut(|a, b| a.algorithm == b.algorithm).enumerate() {
        series.sort_by(|a, b| a.loss_percent.total_cmp(&b.loss_percent));
        write_series(out, &axes, series, index)?;
    }
    writeln!(out, "</svg>")
}

fn write_series(
    out: &mut dyn Write,
    axes: &Axes,
    series: &[Point],
    index: usize,
) -> io::Result<()> {
    let colour = COLOURS[index % COLOURS.len()];
    let at = |point: &Point, which: usize| (axes.x(point.loss_percent), axes.y(point.steps[which]));
    let list = |places: &[(f64, f64)]| {
        places.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect::<Vec<_>>().join(" ")
    };
    let lower = series.iter().map(|point| at(point, 0));
    let band: Vec<_> = lower.chain(series.iter().rev().map(|point| at(point, 2))).collect();
    let known = series.iter().filter(|point| point.steps[1].is_some());
    let medians: Vec<_> = known.map(|point| at(point, 1)).collect();
    let legend = (LEFT + 20.0, TOP + 20.0 * (index + 1) as f64);
    writeln!(out, r#"<polygon points="{}" fill="{colour}" opacity="0.15"/>"#, list(&band))?;
    writeln!(
        out,
        r#"<polyline points="{}" fill="none" stroke="{colour}" stroke-width="2"/>"#,
        list(&medians)
    )?;
    for (x, y) in medians.into_iter().chain([legend]) {
        writeln!(out, r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{colour}"/>"#)?;
    }
    text(out, (legend.0 + 12.0, legend.1 + 4.0), "start", series[0].algorithm)
}

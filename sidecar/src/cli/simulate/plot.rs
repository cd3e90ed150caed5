//! Steps against loss, as SVG.

use std::io::{self, Write};

use svg::{
    Document, Node,
    node::element::{Circle, Group, Path, Polygon, Polyline, Rectangle, Text},
};

use super::sample::Sample;

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 440.0;
const LEFT: f64 = 70.0;
const RIGHT: f64 = WIDTH - 30.0;
const TOP: f64 = 70.0;
const BOTTOM: f64 = HEIGHT - 55.0;

/// These stay apart for readers who are colour-blind.
const COLOURS: [&str; 7] =
    ["#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#000000"];

/// Each needs a colour of its own.
pub const MAX_ALGORITHMS: usize = COLOURS.len();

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

    fn draw(&self) -> Group {
        let (mut axes, limit) = (Group::new(), 10u64.pow(self.decades));
        let ticks = (0..=self.decades).flat_map(|decade| [1, 2, 5].map(|n| n * 10u64.pow(decade)));
        for steps in ticks.filter(|steps| *steps <= limit) {
            let y = self.y(Some(steps));
            axes.append(
                Path::new().set("d", format!("M{LEFT} {y:.1}H{RIGHT}")).set("stroke", "#e2e2e2"),
            );
            axes.append(text((LEFT - 8.0, y + 4.0), "end", &steps.to_string()));
        }
        for percent in (0..=self.max_loss_percent).step_by(10) {
            axes.append(text(
                (self.x(percent.into()), BOTTOM + 20.0),
                "middle",
                &format!("{percent}%"),
            ));
        }
        let upright = text((-(TOP + BOTTOM) / 2.0, 20.0), "middle", "steps (log scale)");
        axes.add(text(((LEFT + RIGHT) / 2.0, HEIGHT - 12.0), "middle", "frames lost"))
            .add(upright.set("transform", "rotate(-90)"))
    }
}

fn text((x, y): (f64, f64), anchor: &str, words: &str) -> Text {
    Text::new(words)
        .set("x", format!("{x:.1}"))
        .set("y", format!("{y:.1}"))
        .set("text-anchor", anchor)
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
    let mut plot = Document::new()
        .set("width", WIDTH)
        .set("height", HEIGHT)
        .set("viewBox", (0, 0, WIDTH, HEIGHT))
        .set("font-family", "sans-serif")
        .set("font-size", 13)
        .set("fill", "#222")
        .add(Rectangle::new().set("width", "100%").set("height", "100%").set("fill", "white"))
        .add(text((LEFT, 28.0), "start", title).set("font-size", 15).set("font-weight", "bold"))
        .add(text((LEFT, 48.0), "start", subtitle))
        .add(axes.draw());
    for (index, series) in points.chunk_by_mut(|a, b| a.algorithm == b.algorithm).enumerate() {
        series.sort_by(|a, b| a.loss_percent.total_cmp(&b.loss_percent));
        plot.append(draw_series(&axes, series, index));
    }
    writeln!(out, "{plot}")
}

fn draw_series(axes: &Axes, series: &[Point], index: usize) -> Group {
    let colour = COLOURS[index];
    let at = |point: &Point, which: usize| (axes.x(point.loss_percent), axes.y(point.steps[which]));
    let list = |places: &[(f64, f64)]| {
        places.iter().map(|(x, y)| format!("{x:.1},{y:.1}")).collect::<Vec<_>>().join(" ")
    };
    let lower = series.iter().map(|point| at(point, 0));
    let band: Vec<_> = lower.chain(series.iter().rev().map(|point| at(point, 2))).collect();
    let known = series.iter().filter(|point| point.steps[1].is_some());
    let medians: Vec<_> = known.map(|point| at(point, 1)).collect();
    let legend = (LEFT + 20.0, TOP + 20.0 * (index + 1) as f64);
    let line = Polyline::new().set("points", list(&medians)).set("fill", "none");
    let mut group = Group::new()
        .add(Polygon::new().set("points", list(&band)).set("fill", colour).set("opacity", 0.15))
        .add(line.set("stroke", colour).set("stroke-width", 2));
    for (x, y) in medians.into_iter().chain([legend]) {
        let dot = Circle::new().set("cx", format!("{x:.1}")).set("cy", format!("{y:.1}"));
        group.append(dot.set("r", 4).set("fill", colour));
    }
    group.add(text((legend.0 + 12.0, legend.1 + 4.0), "start", series[0].algorithm))
}

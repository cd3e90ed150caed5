//! The comparisons with etcd as small bar charts, each on its own scale from zero.

use svg::{
    Document, Node,
    node::element::{Group, Rectangle, Text, Title},
};

use super::{Results, number};
use crate::{
    plan::{Figure, System, Trial, Work},
    summary::median_of,
};

const COLUMNS: usize = 2;
const MARGIN: usize = 20;
const PANEL_WIDTH: usize = 420;
const PANEL_HEIGHT: usize = 124;
const LABEL_WIDTH: usize = 84;
const LONGEST_BAR: f64 = 250.0;

const BARS: [(System, &str); 3] =
    [(System::Yolmt, "#0b6bcb"), (System::Etcd, "#8c959f"), (System::EtcdTuned, "#c4cad1")];

pub fn render(results: &Results) -> String {
    let rows = results.rows.iter().map(|outcome| outcome.row);
    let mut charted: Vec<_> = rows
        .filter(|row| row.goal.is_some() && matches!(row.baseline, Some((System::Etcd, _))))
        .collect();
    // Throughput comes first, then latency, memory and stalls, so that like stands beside like.
    charted.sort_by_key(|row| (row.figure, row.work));
    let width = COLUMNS * PANEL_WIDTH + 2 * MARGIN;
    let height = charted.len().div_ceil(COLUMNS) * PANEL_HEIGHT + 2 * MARGIN;
    let mut chart = Document::new()
        .set("width", width)
        .set("height", height)
        .set("viewBox", (0, 0, width, height))
        .set("font-family", "sans-serif")
        .set("font-size", 13)
        .set("fill", "#1f2328")
        .set("role", "img")
        .add(Title::new("yolmt and etcd side by side"))
        .add(Rectangle::new().set("width", width).set("height", height).set("fill", "#ffffff"));
    for (index, row) in charted.iter().enumerate() {
        let x = MARGIN + index % COLUMNS * PANEL_WIDTH;
        let y = MARGIN + index / COLUMNS * PANEL_HEIGHT;
        let panel = panel(results, row.work, row.figure);
        chart.append(panel.set("transform", format!("translate({x},{y})")));
    }
    format!("{chart}\n")
}

fn panel(results: &Results, work: Work, figure: Figure) -> Group {
    let better = if figure.is_better_when_higher() { "more" } else { "less" };
    let subtitle = format!("{} ({better} is better)", figure.label());
    let mut panel = Group::new()
        .add(Text::new(work.label()).set("y", 14).set("font-weight", "bold"))
        .add(Text::new(subtitle).set("y", 32).set("fill", "#59636e"));
    let measured = |(system, colour)| {
        Some((system, colour, median_of(&results.samples, Trial { work, system }, figure)?))
    };
    let bars: Vec<_> = BARS.into_iter().filter_map(measured).collect();
    let largest = bars.iter().map(|(.., value)| *value).fold(f64::MIN_POSITIVE, f64::max);
    for (index, (system, colour, value)) in bars.into_iter().enumerate() {
        let length = (value / largest * LONGEST_BAR).max(1.0);
        let (top, baseline) = (42 + index * 23, 56 + index * 23);
        let bar = Rectangle::new().set("x", LABEL_WIDTH).set("y", top).set("height", 18);
        let after_bar = format!("{:.1}", LABEL_WIDTH as f64 + length + 6.0);
        panel.append(Text::new(system.label()).set("y", baseline));
        panel.append(bar.set("width", format!("{length:.1}")).set("fill", colour));
        panel.append(Text::new(number(value)).set("x", after_bar).set("y", baseline));
    }
    panel
}

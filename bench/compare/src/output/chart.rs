//! The comparisons with etcd as small bar charts, each on its own scale from zero.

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
    let mut svg = format!(
        "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"{width}\" height=\"{height}\" \
         viewBox=\"0 0 {width} {height}\" font-family=\"sans-serif\" font-size=\"13\" \
         fill=\"#1f2328\" role=\"img\">\n<title>yolmt and etcd side by side</title>\n\
         <rect width=\"{width}\" height=\"{height}\" fill=\"#ffffff\"/>\n"
    );
    for (index, row) in charted.iter().enumerate() {
        let x = MARGIN + index % COLUMNS * PANEL_WIDTH;
        let y = MARGIN + index / COLUMNS * PANEL_HEIGHT;
        let panel = panel(results, row.work, row.figure);
        svg += &format!("<g transform=\"translate({x},{y})\">\n{panel}</g>\n");
    }
    svg + "</svg>\n"
}

fn panel(results: &Results, work: Work, figure: Figure) -> String {
    let better = if figure == Figure::DecisionsPerSecond { "more" } else { "less" };
    let mut svg = format!(
        "<text y=\"14\" font-weight=\"bold\">{}</text>\n\
         <text y=\"32\" fill=\"#59636e\">{} ({better} is better)</text>\n",
        work.label(),
        figure.label()
    );
    let measured = |(system, colour)| {
        Some((system, colour, median_of(&results.samples, Trial { work, system }, figure)?))
    };
    let bars: Vec<_> = BARS.into_iter().filter_map(measured).collect();
    let largest = bars.iter().map(|(.., value)| *value).fold(f64::MIN_POSITIVE, f64::max);
    for (index, (system, colour, value)) in bars.into_iter().enumerate() {
        let length = (value / largest * LONGEST_BAR).max(1.0);
        let (top, baseline) = (42 + index * 23, 56 + index * 23);
        svg += &format!(
            "<text y=\"{baseline}\">{}</text>\n\
             <rect x=\"{LABEL_WIDTH}\" y=\"{top}\" width=\"{length:.1}\" height=\"18\" \
             fill=\"{colour}\"/>\n<text x=\"{:.1}\" y=\"{baseline}\">{}</text>\n",
            system.label(),
            LABEL_WIDTH as f64 + length + 6.0,
            number(value)
        );
    }
    svg
}

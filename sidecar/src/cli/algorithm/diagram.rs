//! A schedule as a space-time diagram in SVG: a line for each process, and a row for each event.

use svg::{
    Document, Node,
    node::element::{Circle, Group, Marker, Path, Rectangle, Style, Text, Title},
};
use yolmt_core::{
    ProcessId,
    sim::{Cause, Effect, Event},
};

const LEFT: f64 = 70.0;
const TOP: f64 = 66.0;
const LANE_WIDTH: f64 = 84.0;
const LINE_HEIGHT: f64 = 15.0;
const ROW_GAP: f64 = 11.0;

/// Words wrap after this many characters, none of which is wider than this.
const MAX_LINE_CHARS: usize = 90;
const CHAR_WIDTH: f64 = 7.4;

/// The room that the legend needs.
const MIN_WIDTH: f64 = 560.0;

/// How many colours [`STYLE`] has for rounds.
const COLOURS: usize = 5;

/// It is part of the picture, so that the picture can be saved alone.
const STYLE: &str = "
.diagram { --paper: #fff; --ink: #1f2328; --faint: #656d76; --alarm: #cf222e; --doubt: #e69f00; }
@media (prefers-color-scheme: dark) {
  .diagram { --paper: #0d1117; --ink: #e6edf3; --faint: #9198a1; --alarm: #ff7b72; }
}
.diagram { font: 12px monospace; fill: var(--ink); }
.paper { fill: var(--paper); }
.band { fill: var(--faint); opacity: .07; }
.process { fill: none; stroke: var(--faint); stroke-width: 1.5; }
.name { font-weight: bold; text-anchor: middle; }
.number { fill: var(--faint); text-anchor: end; }
.action { fill: var(--faint); }
.alarm { fill: var(--alarm); font-weight: bold; }
.label { font-size: 11px; stroke: var(--paper); stroke-width: 3; paint-order: stroke; }
.message { fill: none; stroke: currentColor; stroke-width: 1.4; }
.head { fill: currentColor; }
.colour-0 { color: #2f81d8; } .colour-1 { color: #009e73; } .colour-2 { color: #b765c9; }
.colour-3 { color: #d5711e; } .colour-4 { color: #8b949e; }
.suspicion { fill: var(--doubt); }
.decision { fill: var(--alarm); }
.crash { fill: none; stroke: var(--alarm); stroke-width: 3; }
";

type Point = (f64, f64);

fn lane(process: ProcessId) -> f64 {
    LEFT + LANE_WIDTH * process.index() as f64
}

fn text((x, y): Point, class: &str, words: impl Into<String>) -> Text {
    Text::new(words).set("x", x).set("y", y + 4.0).set("class", class)
}

fn path(class: &str, data: String) -> Path {
    Path::new().set("class", class).set("d", data)
}

fn dot((x, y): Point) -> Circle {
    Circle::new().set("cx", x).set("cy", y).set("r", 3.5)
}

fn suspicion((x, y): Point) -> Path {
    path("suspicion", format!("M{x} {y}m0 -9l9 9l-9 9l-9 -9z"))
}

fn decision((x, y): Point) -> Path {
    path("decision", format!("M{x} {y}m-7 -7h14v14h-14z"))
}

fn crash((x, y): Point) -> Path {
    path("crash", format!("M{x} {y}m-7 -7l14 14m0 -14l-14 14"))
}

/// It stops short of its end, to leave the mark there visible.
fn arrow(from: Point, to: Point, colour: usize) -> Path {
    let (across, down) = (to.0 - from.0, to.1 - from.1);
    let data = if across == 0.0 {
        let bulge = from.0 - (18.0 + down / 8.0).min(LANE_WIDTH * 0.6);
        format!(
            "M{} {}Q{bulge:.1} {} {} {}",
            from.0,
            from.1,
            from.1 + down / 2.0,
            to.0 - 4.0,
            to.1 - 6.0
        )
    } else {
        let share = 1.0 - 8.0 / across.hypot(down);
        format!("M{} {}l{:.1} {:.1}", from.0, from.1, across * share, down * share)
    };
    path(&format!("message colour-{colour}"), data)
        .set("marker-end", format!("url(#head-{colour})"))
}

fn arrowhead(colour: usize) -> Marker {
    Marker::new()
        .set("id", format!("head-{colour}"))
        .set("viewBox", (0, 0, 10, 10))
        .set("refX", 8)
        .set("refY", 5)
        .set("markerWidth", 6)
        .set("markerHeight", 6)
        .set("orient", "auto")
        .add(path(&format!("head colour-{colour}"), "M0 0L10 5L0 10z".to_owned()))
}

fn legend() -> Group {
    let at = |x| (x, 16.0);
    Group::new()
        .set("class", "legend")
        .add(dot(at(20.0)))
        .add(text(at(32.0), "action", "step"))
        .add(suspicion(at(96.0)))
        .add(text(at(112.0), "action", "new suspects"))
        .add(crash(at(234.0)))
        .add(text(at(250.0), "action", "crash or failure"))
        .add(decision(at(400.0)))
        .add(text(at(416.0), "action", "decision"))
}

/// The words beside an event, in lines, each with its class.
fn lines(event: &Event) -> Vec<(&'static str, String)> {
    let (headline, action) = match event.effect {
        Effect::State { .. } => ("headline", "action"),
        Effect::Crash => ("alarm", "alarm"),
        Effect::Decision { .. } | Effect::Failure => ("headline", "alarm"),
    };
    let actions = event.actions().into_iter().map(|words| (action, words));
    let mut lines = Vec::new();
    for (class, words) in [(headline, event.headline())].into_iter().chain(actions) {
        let characters: Vec<char> = words.chars().collect();
        let mut rest = &characters[..];
        while rest.len() > MAX_LINE_CHARS {
            let space = rest[..MAX_LINE_CHARS].iter().rposition(|it| *it == ' ');
            let line;
            (line, rest) = rest.split_at(space.map_or(MAX_LINE_CHARS, |space| space + 1));
            lines.push((class, line.iter().collect()));
        }
        lines.push((class, rest.iter().collect()));
    }
    lines
}

fn marks(event: &Event, at: Point) -> Group {
    let mut marks = Group::new().add(Title::new(event.state().unwrap_or_else(|| event.headline())));
    if let Some(suspects) = event.new_suspects {
        let names: Vec<_> = suspects.iter().map(|id| format!("p{id}")).collect();
        let label = if names.is_empty() { "none".to_owned() } else { names.join(",") };
        marks.append(suspicion(at));
        marks.append(text((at.0 + 12.0, at.1 - 8.0), "label", label));
    }
    match &event.effect {
        Effect::State { .. } => marks.add(dot(at)),
        Effect::Crash | Effect::Failure => marks.add(crash(at)),
        Effect::Decision { value, .. } => {
            // A longer value would cover the next process. The words beside it have it too.
            let fits = value.chars().count() as f64 * CHAR_WIDTH < LANE_WIDTH;
            let label = if fits { value } else { "decides" };
            marks.add(decision(at)).add(text((at.0 + 11.0, at.1 + 6.0), "label alarm", label))
        }
    }
}

pub fn draw(process_count: u32, events: &[Event]) -> Document {
    let words_left = lane(ProcessId(process_count + 1)) + 10.0;
    let (mut bands, mut arrows, mut rows) = (Group::new(), Group::new(), Group::new());
    let (mut points, mut rounds) = (Vec::<Point>::new(), Vec::new());
    let (mut y, mut width) = (TOP, MIN_WIDTH);
    for (index, event) in events.iter().enumerate() {
        let (at, lines) = ((lane(event.process), y), lines(event));
        let height = LINE_HEIGHT * lines.len() as f64 + ROW_GAP;
        if index % 2 == 0 {
            let band = Rectangle::new().set("class", "band").set("width", "100%");
            bands.append(band.set("y", y - (LINE_HEIGHT + ROW_GAP) / 2.0).set("height", height));
        }
        if let Cause::Message { sent_at: Some(sender), .. } = event.cause
            && let Effect::State { round, .. } = events[sender].effect
        {
            if !rounds.contains(&round) {
                rounds.push(round);
            }
            let colour = rounds.iter().take_while(|earlier| **earlier != round).count() % COLOURS;
            arrows.append(arrow(points[sender], at, colour));
        }
        let mut row = marks(event, at).set("class", "event");
        row.append(text((30.0, y), "number", (index + 1).to_string()));
        for (number, (class, words)) in lines.into_iter().enumerate() {
            let x = words_left + if number == 0 { 0.0 } else { 3.0 * CHAR_WIDTH };
            // What is not ASCII may be twice as wide, and takes at least twice the bytes.
            width = width.max(x + CHAR_WIDTH * (words.len() + 2) as f64);
            row.append(text((x, y + LINE_HEIGHT * number as f64), class, words));
        }
        rows.append(row);
        points.push(at);
        y += height;
    }
    let (width, height) = (width.ceil(), y + LINE_HEIGHT);
    let mut diagram = Document::new()
        .set("class", "diagram")
        .set("width", width)
        .set("height", height)
        .set("viewBox", (0, 0, width, height))
        .add(Style::new(STYLE))
        .add(Rectangle::new().set("class", "paper").set("width", "100%").set("height", "100%"))
        .add(bands)
        .add(legend());
    (0..COLOURS).for_each(|colour| diagram.append(arrowhead(colour)));
    for process in ProcessId::all(process_count) {
        let (x, bottom) = (lane(process), y - ROW_GAP);
        let is_last = |it: &Event| it.process == process && it.state().is_none();
        let end = events.iter().rposition(is_last).map_or(bottom, |index| points[index].1);
        diagram.append(path("process", format!("M{x} {}V{end}", TOP - 15.0)));
        diagram.append(text((x, TOP - 24.0), "name", format!("p{process}")));
        diagram.append(text((x, bottom + 12.0), "name", format!("p{process}")));
    }
    diagram.add(arrows).add(rows)
}

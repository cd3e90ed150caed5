//! The checker's findings as one HTML page, which has no script and loads nothing.

use svg::node::Text;
use yolmt_core::sim::{Cause, Effect, Event, Findings};

use super::diagram;

const HEAD: &str = r#"<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<style>
:root { color-scheme: light dark; }
body { font: 15px/1.5 sans-serif; margin: 2em; background: #fff; color: #1f2328; }
h1 { font-size: 1.4em; }
h2 { font-size: 1.15em; margin-top: 2em; }
a { color: inherit; }
figure, pre { margin: 0; overflow-x: auto; }
table { border-collapse: collapse; font: 13px/1.4 monospace; }
th, td { border-top: 1px solid #8885; padding: .3em .8em; text-align: left; vertical-align: top; }
td { overflow-wrap: anywhere; }
td:first-child { white-space: nowrap; }
tr.decision { background: #e5534b22; font-weight: bold; }
tr:target { outline: 2px solid #888; }
@media (prefers-color-scheme: dark) { body { background: #0d1117; color: #e6edf3; } }
</style>
"#;

/// Escapes text for HTML, whose rules between tags are those of SVG.
fn escaped(text: impl ToString) -> Text {
    Text::new(text.to_string())
}

pub fn of(findings: &Findings) -> String {
    let (description, schedule) = (&findings.report.description, &findings.schedule);
    let name = escaped(format!("{} version {}", description.name, description.version));
    let heading =
        |result: &str| format!("<title>{name}: {result}</title>\n<h1>{name}: {result}</h1>");
    let found = findings.report.counterexample.as_ref();
    let Some((found, options)) = found.zip(findings.replay_options()) else {
        return format!("{HEAD}{}\n<pre>{}</pre>\n", heading("no violation"), escaped(findings));
    };
    let heading = heading(&format!("violation of {}", found.violation.property.as_str()));
    let detail = escaped(&found.violation.detail);
    let diagram = diagram::draw(found.process_count, &schedule.events);
    let sequel = schedule.sequel.as_ref().map(|sequel| format!("<p>{sequel}</p>\n"));
    let (sequel, rows) = (sequel.unwrap_or_default(), (1..).zip(&schedule.events).map(row));
    format!(
        "{HEAD}{heading}\n\
         <p><strong>{detail}.</strong> Replay it with <code>{options}</code>.</p>\n\
         <p>Time runs downwards. Arrows of one colour were sent in the same round, and a message \
         that does not arrive has none. Point at a step to see the state that it leaves.</p>\n\
         <figure>\n{diagram}\n</figure>\n{sequel}\
         <h2>The schedule, with every state</h2>\n\
         <table>\n<tr><th></th><th>step</th><th>state after it</th></tr>\n{}</table>\n",
        rows.collect::<String>()
    )
}

fn row((number, event): (usize, &Event)) -> String {
    let class = if matches!(event.effect, Effect::Decision { .. }) { "decision" } else { "step" };
    let mut step = escaped(event.headline()).to_string();
    if let Cause::Message { sent_at: Some(index), .. } = event.cause {
        step += &format!(" <a href=\"#step-{0}\">(sent in {0})</a>", index + 1);
    }
    step.extend(event.actions().iter().map(|action| format!("<br>{}", escaped(action))));
    let state = escaped(event.state().unwrap_or_default());
    format!(
        "<tr id=\"step-{number}\" class=\"{class}\"><td>{number}</td><td>{step}</td><td>{state}</td></tr>\n"
    )
}

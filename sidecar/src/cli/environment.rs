//! The variables that set options: empty ones, and those that no command knows.

use std::env;

use clap::{Arg, Command};

const PREFIX: &str = "YOLMT_";
/// The variables that belong to no option.
const OTHERS: [&str; 2] = ["YOLMT_TOKEN", "YOLMT_LOCK_TOKEN"];
/// The least similarity, from 0 to 1, at which a known variable is suggested.
const NEAR: f64 = 0.8;

/// Manifests and unit files leave a variable empty to say that it is not set.
pub fn ignore_if_empty(option: Arg) -> Arg {
    match option.get_env().and_then(env::var_os) {
        Some(value) if value.is_empty() => option.env(None),
        _ => option,
    }
}

/// A warning for each variable that looks like ours, and that no command under `root` reads.
pub fn unknown_variables(root: &Command) -> Vec<String> {
    let mut known = OTHERS.to_vec();
    add_variables(root, &mut known);
    let set = env::vars_os().filter(|(_, value)| !value.is_empty());
    let mut warnings: Vec<_> =
        set.filter_map(|(name, _)| warning(&name.to_string_lossy(), &known)).collect();
    warnings.sort();
    warnings
}

fn add_variables<'a>(command: &'a Command, known: &mut Vec<&'a str>) {
    known.extend(command.get_arguments().filter_map(|option| option.get_env()?.to_str()));
    command.get_subcommands().for_each(|command| add_variables(command, known));
}

fn warning(name: &str, known: &[&str]) -> Option<String> {
    let upper = name.to_ascii_uppercase();
    let rest = upper.strip_prefix(PREFIX)?;
    if known.contains(&name) || is_service_link(rest) {
        return None;
    }
    let letters = |name: &str| name.replace(['_', '-'], "");
    let similarity =
        |other: &str| strsim::jaro_winkler(&letters(rest), &letters(&other[PREFIX.len()..]));
    let nearest = known.iter().max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
    let suggestion = nearest.filter(|it| similarity(it) >= NEAR);
    let suggestion = suggestion.map_or(String::new(), |it| format!("; did you mean {it}?"));
    Some(format!("the variable {name} is unknown and has no effect{suggestion}"))
}

/// Kubernetes gives every pod variables for each Service of its namespace, such as
/// `YOLMT_SERVICE_HOST` and `YOLMT_0_PORT_7701_TCP`.
fn is_service_link(rest: &str) -> bool {
    let name = format!("{PREFIX}{rest}_");
    let marks = name.match_indices("_SERVICE_").chain(name.match_indices("_PORT_"));
    marks.into_iter().any(|(at, _)| env::var_os(format!("{}_SERVICE_HOST", &name[..at])).is_some())
}

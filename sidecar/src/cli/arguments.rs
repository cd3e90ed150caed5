//! Parses a command line, and refuses those that would do something else than was meant.

use std::net::IpAddr;

use std::{any::TypeId, ffi::OsString};

use clap::{
    Arg, ArgMatches, Command, Error,
    builder::{PossibleValuesParser, TypedValueParser},
    error::ErrorKind,
};

use super::environment;

/// `words` begins with the program's name.
pub fn parse(root: Command, words: &[OsString]) -> Result<ArgMatches, Error> {
    let mut root = lenient(root);
    let text: Vec<_> = words.iter().skip(1).map(|word| word.to_string_lossy()).collect();
    let text: Vec<&str> = text.iter().map(AsRef::as_ref).collect();
    let refuse = |message| Error::raw(ErrorKind::ArgumentConflict, message);
    check_endpoints(&text).map_err(refuse)?;
    let result = root.try_get_matches_from_mut(words);
    if result.as_ref().is_err_and(|error| !error.use_stderr()) {
        root.build();
        check_help(&root, &text).map_err(refuse)?;
    }
    result
}

/// Has every command take its choices in any letter case, and ignore empty variables.
fn lenient(command: Command) -> Command {
    command.mut_args(|arg| any_case(environment::ignore_if_empty(arg))).mut_subcommands(lenient)
}

fn any_case(arg: Arg) -> Arg {
    let parser = arg.get_value_parser();
    let Some(choices) = parser.possible_values() else { return arg };
    if parser.type_id() == TypeId::of::<String>() {
        // clap would pass on the choice as it was typed.
        let parser = PossibleValuesParser::new(choices).map(|choice| choice.to_ascii_lowercase());
        return arg.value_parser(parser).ignore_case(true);
    }
    drop(choices);
    arg.ignore_case(true)
}

/// Help exits with 0, which a script takes for success: for a win, or for a job that has run. So a
/// command that takes a name gives help only if it has nothing else but options.
fn check_help(root: &Command, words: &[&str]) -> Result<(), String> {
    let (mut command, mut words) = (root, words.iter().copied());
    let (mut requests, mut has_operands) = (0, false);
    while let Some(word) = words.next() {
        let name = word.split('=').next().unwrap_or(word);
        let is_named = |arg: &&Arg| {
            arg.get_long().is_some_and(|long| name.strip_prefix("--") == Some(long))
                || arg.get_short().is_some_and(|short| word == format!("-{short}"))
        };
        match (command.find_subcommand(word), command.get_arguments().find(is_named)) {
            (Some(_), _) if word == "help" => return Ok(()),
            (Some(subcommand), _) => command = subcommand,
            (_, Some(arg)) if ["help", "version"].contains(&arg.get_id().as_str()) => requests += 1,
            (_, Some(arg)) if arg.get_action().takes_values() && name == word => _ = words.next(),
            (_, Some(_)) => {}
            (None, None) => has_operands = true,
        }
    }
    match command.get_positionals().next() {
        Some(_) if has_operands || requests > 1 => Err(
            "nothing was done, since an argument asks for help or the version; put `--` before a \
             name or value that starts with a dash, or ask for help without one"
                .into(),
        ),
        _ => Ok(()),
    }
}

/// After `--endpoints A, B` the shell passes B by itself, and it would become a name or a value.
fn check_endpoints(words: &[&str]) -> Result<(), String> {
    let options = words.split(|word| *word == "--").next().unwrap_or_default();
    for at in 0..options.len() {
        let (list, next) = match options[at..] {
            ["--endpoints", list, next, ..] => (list, next),
            [option, next, ..] => match option.strip_prefix("--endpoints=") {
                Some(list) => (list, next),
                None => continue,
            },
            _ => continue,
        };
        if continues_list(list.trim(), next) {
            return Err(format!(
                "{next:?} looks like more of --endpoints; join the addresses with commas and no \
                 spaces, or put `--` before it if it is a name or a value"
            ));
        }
    }
    Ok(())
}

/// A name or value may well be an address. Without a comma before it, it is taken for an endpoint
/// only if it has the host or the port of one. Without a port, only if it is plainly a host.
fn continues_list(list: &str, next: &str) -> bool {
    fn host_and_port(address: &str) -> Option<(&str, u16)> {
        let address = address.split_once("://").map_or(address, |(_, rest)| rest);
        let (host, port) = address.trim().trim_end_matches('/').rsplit_once(':')?;
        Some((host, port.parse().ok()?)).filter(|_| !host.contains('/') && !host.starts_with('-'))
    }
    let Some(first) = next.split(',').find(|part| !part.is_empty()) else { return next == "," };
    let without_digits = |host: &str| host.replace(|it: char| it.is_ascii_digit(), "");
    let is_listed = |(host, _): (&str, u16)| without_digits(host) == without_digits(first);
    let is_host = first.parse::<IpAddr>().is_ok()
        || first.eq_ignore_ascii_case("localhost")
        || list.split(',').filter_map(host_and_port).any(is_listed);
    if list.ends_with(',') && is_host {
        return true;
    }
    host_and_port(first).is_some_and(|(host, port)| {
        let mut listed = list.split(',').filter_map(host_and_port);
        list.ends_with(',') || next.contains(',') || listed.any(|it| it.0 == host || it.1 == port)
    })
}

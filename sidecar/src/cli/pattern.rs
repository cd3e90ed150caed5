//! Warns of names and prefixes that were probably meant as patterns.

use super::terminal::{Escaped, note};

/// A name may hold any character, so this only warns.
pub fn check_prefix(prefix: &str) {
    let has_class = prefix.split_once('[').is_some_and(|(_, rest)| rest.contains(']'));
    if prefix.contains(['*', '?']) || prefix.starts_with('^') || has_class {
        warn(prefix, "only names that start with exactly these characters match");
    }
}

/// Of a single name, which often has `?` or brackets for other reasons, only `*` is suspect.
pub fn check_name(name: &str) {
    if name.contains('*') {
        warn(name, "it stands for the one name with exactly these characters");
    }
}

fn warn(text: &str, meaning: &str) {
    note(format_args!("warning: \"{}\" is not a pattern: {meaning}", Escaped(text.as_bytes())));
}

//! No module imports a sibling that imports it back, directly or through others.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use yolmt_tests::files_under;

const CRATES: &[&str] =
    &[".", "sidecar", "client/rust", "bench/load", "bench/compare", "proto", "tests"];

/// A path from the root of a crate.
type ModulePath = Vec<String>;

/// Each module of a crate, with the paths that it imports as they are written.
type Imports = BTreeMap<ModulePath, Vec<ModulePath>>;

/// The paths of a `use` tree such as `a::{b, c::{d as e}}`.
fn flatten(tree: &str) -> Vec<ModulePath> {
    let (mut paths, mut prefixes) = (Vec::new(), vec![String::new()]);
    for piece in tree.split_inclusive(['{', '}', ',', ';']) {
        let (name, end) = piece.split_at(piece.len() - 1);
        let name = name.split_whitespace().next().unwrap_or_default();
        let path = format!("{}{name}", prefixes.last().unwrap());
        match end {
            "{" => prefixes.push(path),
            _ if name.is_empty() => {}
            _ => paths.push(path.split("::").map(String::from).collect()),
        }
        if end == "}" {
            prefixes.pop();
        }
    }
    paths
}

/// Leaves out tests and the aliases of renamed items, which may import anything.
fn read_imports(source: &Path) -> Imports {
    let mut imports = Imports::new();
    for file in files_under(source) {
        let Some(path) = file.strip_prefix(source).unwrap().to_str().unwrap().strip_suffix(".rs")
        else {
            continue;
        };
        let mut module: ModulePath = path.split('/').map(String::from).collect();
        module.pop_if(|last| ["mod", "lib", "main"].contains(&last.as_str()));
        let (text, mut paths) = (fs::read_to_string(&file).unwrap(), Vec::new());
        if !module.iter().any(|name| name == "tests" || name == "deprecated") {
            // An inline module's imports are indented, so they do not count.
            for start in ["\nuse ", "\npub use ", "\npub(crate) use ", "\npub(super) use "] {
                let trees =
                    text.split(start).skip(1).filter_map(|rest| rest.split_inclusive(';').next());
                paths.extend(trees.flat_map(flatten));
            }
        }
        imports.entry(module).or_default().extend(paths);
    }
    imports
}

/// The module that defines what `module` imports as `path`, unless another crate does.
fn origin(imports: &Imports, module: &[String], path: &[String]) -> Option<ModulePath> {
    let mut at = module.to_vec();
    for (index, name) in path.iter().enumerate() {
        let child = [&at[..], std::slice::from_ref(name)].concat();
        match name.as_str() {
            "crate" => at.clear(),
            "super" => drop(at.pop()),
            "self" => {}
            _ if imports.contains_key(&child) => at = child,
            _ if index == 0 => return None,
            _ => {
                let reexport = imports[&at].iter().find(|path| path.last() == Some(name));
                return reexport.map_or(Some(at.clone()), |path| origin(imports, &at, path));
            }
        }
    }
    Some(at)
}

/// The imports between siblings that lie on a circle. A module answers for those inside it.
fn circles(imports: &Imports) -> Vec<String> {
    let mut edges = BTreeSet::new();
    for (module, paths) in imports {
        for target in paths.iter().filter_map(|path| origin(imports, module, path)) {
            if let Some(fork) = module.iter().zip(&target).position(|(a, b)| a != b) {
                edges.insert((module[..=fork].join("::"), target[..=fork].join("::")));
            }
        }
    }
    // An edge that nothing leads to, or that leads nowhere, is on no circle.
    loop {
        let before = edges.clone();
        edges.retain(|(from, to)| {
            before.iter().any(|edge| edge.1 == *from) && before.iter().any(|edge| edge.0 == *to)
        });
        if edges == before {
            return edges.iter().map(|(from, to)| format!("{from} -> {to}")).collect();
        }
    }
}

#[test]
fn sibling_modules_form_no_circle() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap();
    let found = CRATES.iter().map(|it| (it, circles(&read_imports(&root.join(it).join("src")))));
    let found = BTreeMap::from_iter(found.filter(|(_, circles)| !circles.is_empty()));
    assert!(found.is_empty(), "import circles, by crate: {found:#?}");
}

#[test]
fn a_circle_through_a_child_and_a_reexport_is_found() {
    let source = tempfile::tempdir().unwrap();
    fs::create_dir(source.path().join("a")).unwrap();
    for (file, tree) in [
        ("lib", "b::B"),
        ("a/mod", "std::fs"),
        ("a/x", "crate::{c::{self}, B}"),
        ("b", "super::a::A"),
        ("c", "std::io"),
    ] {
        fs::write(source.path().join(format!("{file}.rs")), format!("\nuse {tree};")).unwrap();
    }
    assert_eq!(circles(&read_imports(source.path())), ["a -> b", "b -> a"]);
}

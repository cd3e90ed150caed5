//! The choice between the system's RocksDB and the bundled copy, against stand-ins for the former.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;
use yolmt_tests::{assert_mentions, binary};

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const SYMBOLS: &str = include_str!("../../scripts/rocksdb-symbols.txt");

/// A directory with a `pkg-config` and a `librocksdb.so` that hide the machine's own.
struct System(TempDir);

impl System {
    /// `pkg-config` reports `version`, or no RocksDB. The library has the functions `symbols`.
    fn new<'a>(version: Option<&str>, symbols: impl Iterator<Item = &'a str>) -> System {
        let system = System(TempDir::new_in(env!("CARGO_TARGET_TMPDIR")).unwrap());
        let directory = system.path().display();
        let answer = version.map_or("exit 1".into(), |version| {
            format!("case $1 in --modversion) echo {version};; *) echo '{directory}';; esac")
        });
        let script = system.path().join("pkg-config.sh");
        fs::write(&script, format!("#!/bin/sh\n{answer}\n")).unwrap();
        fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
        // A file that this process wrote may be open in another test's child, and so not run.
        run(Command::new("cp").arg(script).arg(system.path().join("pkg-config")));

        let source: String = symbols.map(|name| format!("void {name}(void) {{}}\n")).collect();
        fs::write(system.path().join("library.c"), source).unwrap();
        run(Command::new("cc")
            .args(["-shared", "-fPIC", "library.c", "-o", "librocksdb.so"])
            .arg("-Wl,-soname,librocksdb-stand-in.so")
            .current_dir(system.path()));
        fs::copy(system.path().join("librocksdb.so"), system.path().join("librocksdb-stand-in.so"))
            .unwrap();
        system
    }

    fn path(&self) -> &Path {
        self.0.path()
    }

    /// The `ROCKSDB_LIB_DIR` that a command gets, if any, and what the user is told.
    fn choice(&self, given: Option<&Path>) -> (Option<String>, String) {
        let mut command = Command::new(format!("{ROOT}/scripts/with-rocksdb.sh"));
        command.args(["sh", "-c", "printf %s \"${ROCKSDB_LIB_DIR-unset}\""]);
        let path = format!("{}:{}", self.path().display(), std::env::var("PATH").unwrap());
        command.env("PATH", path).env("LD_LIBRARY_PATH", self.path());
        for name in ["ROCKSDB_LIB_DIR", "ROCKSDB_COMPILE", "ROCKSDB_STATIC"] {
            command.env_remove(name);
        }
        let (directory, message) = run(command.envs(given.map(|it| ("ROCKSDB_LIB_DIR", it))));
        ((directory != "unset").then_some(directory), message)
    }

    #[track_caller]
    fn assert_bundled(&self, given: Option<&Path>, cause: &str) {
        let (directory, message) = self.choice(given);
        assert_eq!(directory, None);
        assert_mentions(&message, &[cause, "using the bundled copy"]);
    }
}

fn run(command: &mut Command) -> (String, String) {
    let output = command.output().unwrap();
    let [stdout, stderr] = [output.stdout, output.stderr].map(|it| String::from_utf8(it).unwrap());
    assert!(output.status.success(), "{command:?}: {stderr}");
    (stdout, stderr)
}

#[test]
fn a_fit_library_is_used_without_a_word() {
    for version in ["7.8", "7.8.3", "7.10.2", "10.2.1"] {
        let system = System::new(Some(version), SYMBOLS.lines());
        let chosen = (Some(system.path().display().to_string()), String::new());
        assert_eq!(system.choice(None), chosen);
        assert_eq!(system.choice(Some(Path::new(""))), chosen);
    }
}

#[test]
fn a_library_that_is_old_or_absent_gives_way_to_the_bundled_copy() {
    System::new(Some("6.11.4"), SYMBOLS.lines()).assert_bundled(None, "6.11.4 is too old");
    System::new(None, SYMBOLS.lines()).assert_bundled(None, "finds no RocksDB");
    let system = System::new(Some("7.8.3"), SYMBOLS.lines());
    fs::remove_file(system.path().join("librocksdb.so")).unwrap();
    system.assert_bundled(None, "no RocksDB library in");
}

#[test]
fn a_library_that_lacks_a_function_gives_way_whatever_its_version() {
    let system = System::new(Some("11.0.0"), SYMBOLS.lines().filter(|it| *it != "rocksdb_write"));
    let cause = "lacks 1 of the functions that yolmt uses, such as rocksdb_write;";
    system.assert_bundled(None, cause);
    system.assert_bundled(Some(system.path()), cause);
}

#[test]
fn a_library_that_does_not_link_or_load_gives_way() {
    let system = System::new(Some("7.8.3"), SYMBOLS.lines());
    fs::remove_file(system.path().join("librocksdb-stand-in.so")).unwrap();
    system.assert_bundled(None, "does not load");
    fs::write(system.path().join("librocksdb.so"), "not a library").unwrap();
    system.assert_bundled(None, "cannot be linked");
}

#[test]
fn a_directory_of_the_users_choice_needs_no_pkg_config() {
    let system = System::new(None, SYMBOLS.lines());
    assert_eq!(system.choice(Some(system.path())).0, Some(system.path().display().to_string()));
}

#[test]
fn the_probe_knows_every_function_that_the_binary_imports() {
    let (imports, _) = run(Command::new("nm").args(["-D", "--undefined-only"]).arg(binary()));
    let names = imports.split_whitespace().filter_map(|word| word.split('@').next());
    let used = names.filter(|name| name.starts_with("rocksdb_"));
    let unknown: Vec<_> = used.filter(|name| !SYMBOLS.lines().any(|it| it == *name)).collect();
    assert!(unknown.is_empty(), "add to scripts/rocksdb-symbols.txt:\n{}", unknown.join("\n"));
}

#[test]
fn every_make_target_that_compiles_chooses_first() {
    for target in ["build", "demo", "test", "lint", "test-deploy", "soak", "bench", "package"] {
        let (plan, _) = run(Command::new("make").args(["--dry-run", "-C", ROOT, target]));
        let compiles = |line: &&str| line.contains("cargo ") && !line.contains("cargo fmt");
        let commands: Vec<_> = plan.lines().filter(compiles).collect();
        assert!(!commands.is_empty(), "{plan}");
        assert!(commands.iter().all(|it| it.contains("scripts/with-rocksdb.sh cargo ")), "{plan}");
        assert!(target != "demo" || !plan.contains("--release"), "{plan}");
    }
}

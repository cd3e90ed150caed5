//! What the binary does without a cluster. The commands' work is tested in the `tests` crate.

use std::{
    io::{Seek, Write},
    net::SocketAddr,
    process::{Command, Output},
};

use socket2::{Domain, Socket, Type};

/// A port that refuses connections, and that nothing else can take meanwhile.
struct DeadPort {
    address: String,
    _socket: Socket,
}

impl DeadPort {
    fn new() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        let address = socket.local_addr().unwrap().as_socket().unwrap().to_string();
        Self { address, _socket: socket }
    }

    fn yolmt(&self, args: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_yolmt"));
        command.env_clear().env("YOLMT_ENDPOINTS", &self.address).env("YOLMT_TIMEOUT", "2s");
        command.args(args);
        command
    }
}

fn run(args: &[&str], input: &[u8]) -> Output {
    let mut file = tempfile::tempfile().unwrap();
    file.write_all(input).and_then(|()| file.rewind()).unwrap();
    DeadPort::new().yolmt(args).stdin(file).output().unwrap()
}

fn stdout(args: &[&str]) -> String {
    let output = run(args, b"");
    assert!(output.status.success(), "{output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
fn assert_error(output: &Output, code: i32, cause: &str) {
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(code), "{stderr}");
    assert!(stderr.starts_with("error: ") && stderr.contains(cause), "{stderr}");
    assert!(!stderr.trim_end().contains(char::is_control), "not one harmless line: {stderr:?}");
    assert!(output.stdout.is_empty());
}

#[test]
fn help_completions_and_the_manual_cover_every_command() {
    let commands =
        "serve dev propose await get list watch key lock log retire status inspect export import";
    let (help, man) = (stdout(&["--help"]), stdout(&["man"]));
    let scripts = ["bash", "zsh", "fish"].map(|shell| stdout(&["completions", shell]));
    for command in commands.split(' ') {
        assert!(help.contains(&format!("\n  {command} ")), "{command}");
        assert!(man.contains(&format!(".SH \"YOLMT {}\"", command.to_uppercase())), "{command}");
        assert!(scripts.iter().all(|script| script.contains(command)), "{command}");
    }
    assert!(man.contains(r"\-\-detach"));
    assert_eq!(stdout(&["--version"]), concat!("yolmt ", env!("CARGO_PKG_VERSION"), "\n"));
}

#[test]
fn bad_arguments_exit_2_with_the_cause_on_one_line() {
    let cases: [(&[&str], &str); 17] = [
        (&["propse"], "'propose'"),
        (&["propose", "a"], "<VALUE>"),
        (&["propose", "a", "b", "--file", "c"], "cannot be used with"),
        (&["get", "a", "--timeout", "5"], "unit"),
        (&["get", "a", "--timeout", "0s"], "longer than zero"),
        (&["get", "a", "--endpoints", "no-port\r\n\x1b[2J"], "is not HOST:PORT"),
        (&["get", "a", "--endpoints", " , "], "0 endpoints"),
        (&["get", "a", "--cert-file", "c"], "--key-file"),
        (&["retire", "", "--yes"], "empty prefix"),
        (&["key", "put", "a"], "<VALUE>"),
        (&["key", "put", "a", "b", "--ttl", "0s"], "from 1ms"),
        (&["lock", "run", "a"], "<COMMAND>"),
        (&["lock", "run", "a", "--ttl", "499ms", "--", "true"], "from 500ms"),
        (&["log", "append", "a", "-", "-"], "once"),
        (&["log", "trim", "a"], "--before"),
        (&["dev", "--size", "10"], "1..=9"),
        (&["dev", "--base-port", "65500"], "--base-port"),
    ];
    for (args, cause) in cases {
        assert_error(&run(args, b""), 2, cause);
    }
}

#[test]
fn input_that_cannot_be_used_exits_1_with_the_cause_on_one_line() {
    let directory = tempfile::tempdir().unwrap();
    let missing = directory.path().join("no\nsuch");
    let missing = missing.to_str().unwrap();
    for command in ["propose a --file", "get a --ca-file", "get a --token-file", "import"] {
        let args: Vec<_> = command.split(' ').chain([missing]).collect();
        assert_error(&run(&args, b""), 1, r"no\nsuch: No such file");
    }
    assert_error(&run(&["export", "--data-dir", missing], b""), 1, r"no\nsuch");
    assert!(!std::fs::exists(missing).unwrap());
    assert_error(&run(&["propose", "a", "-"], &vec![0; (1 << 20) + 1]), 1, "1 MiB");
    assert_error(&run(&["import", "-"], b"\n{\"retired\":\"a\"}\nnonsense\n"), 1, "line 3");
    assert_error(&run(&["import", "-"], b"\x1f\x8b\x08"), 1, "gzip -dc");
}

#[test]
fn without_a_cluster_every_command_fails_and_names_the_endpoint() {
    let port = DeadPort::new();
    let commands = [
        "propose a b",
        "await a",
        "get a",
        "list",
        "watch",
        "key get a",
        "key put a b",
        "key delete a",
        "key list",
        "key watch a",
        "lock run a -- /bin/echo ran",
        "lock run a --no-wait -- /bin/echo ran",
        "lock get a",
        "lock watch a",
        "log append a b",
        "log read a --follow",
        "log trim a --before 1",
        "retire a -y",
        "status",
        "inspect",
        "inspect a",
        "export",
        "import -",
    ];
    std::thread::scope(|scope| {
        for command in commands {
            let mut command = port.yolmt(&command.split(' ').collect::<Vec<_>>());
            let cause = format!("{}: Connection refused", port.address);
            scope.spawn(move || assert_error(&command.output().unwrap(), 1, &cause));
        }
    });
}

#[test]
fn a_closed_pipe_ends_a_command_without_a_word() {
    for args in [&["man"][..], &["completions", "bash"]] {
        let mut command = DeadPort::new().yolmt(args);
        // Another test's child may hold the reading end for a moment, between fork and exec.
        let (reader, mut writer) = std::io::pipe().unwrap();
        drop(reader);
        while writer.write_all(b"x").is_ok() {}
        let output = command.stdout(writer).output().unwrap();
        assert_eq!((output.status.code(), &*output.stderr), (Some(141), &b""[..]));
    }
}

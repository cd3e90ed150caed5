//! Running the command line as a user would.

use std::ffi::OsStr;
use std::io::{Seek, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use crate::process::command_for;
use crate::{Process, binary};

/// One run of `yolmt` that is being put together.
#[derive(Debug)]
#[must_use = "nothing happens before `run` or `spawn`"]
pub struct Cli {
    command: Command,
    input: Stdio,
}

/// What a finished command left behind.
#[derive(Debug)]
pub struct Output {
    /// The exit code.
    pub code: i32,
    /// The standard output, as text.
    pub stdout: String,
    /// The standard output, byte for byte.
    pub stdout_bytes: Vec<u8>,
    /// The standard error.
    pub stderr: String,
}

impl Cli {
    /// `yolmt` with these arguments. [`Cluster::cli`](crate::Cluster::cli) adds endpoints.
    pub fn new(args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Cli {
        Self::of(&binary(), args)
    }

    /// Another build of `yolmt` with these arguments.
    pub fn of(binary: &Path, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Cli {
        let mut command = command_for(binary);
        command.args(args);
        Cli { command, input: Stdio::null() }
    }

    /// Adds an argument.
    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Cli {
        self.command.arg(arg);
        self
    }

    /// Sets an environment variable.
    pub fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Cli {
        self.command.env(name, value);
        self
    }

    /// Gives the command these bytes as its standard input.
    pub fn stdin(mut self, bytes: impl AsRef<[u8]>) -> Cli {
        let mut file = tempfile::tempfile().expect("an input file");
        file.write_all(bytes.as_ref()).and_then(|()| file.rewind()).expect("write the input");
        self.input = file.into();
        self
    }

    /// Starts the command and leaves it running.
    pub fn spawn(self) -> Process {
        let args: Vec<_> = self.command.get_args().map(OsStr::to_string_lossy).collect();
        let label = format!("`yolmt {:.200}`", args.join(" "));
        Process::spawn_with_input(label, self.command, self.input)
    }

    /// Runs the command to its end.
    pub async fn run(self) -> Output {
        let process = self.spawn();
        let status = process.wait_exit().await;
        Output {
            code: status.code().unwrap_or_else(|| panic!("the command ended with {status}")),
            stdout: process.stdout(),
            stdout_bytes: process.stdout_bytes(),
            stderr: process.stderr(),
        }
    }
}

impl Output {
    /// Asserts the exit code, and shows the output if it is another.
    #[track_caller]
    pub fn expect_code(self, code: i32) -> Output {
        assert_eq!(self.code, code, "stdout: {:.2000}\nstderr: {:.2000}", self.stdout, self.stderr);
        self
    }
}

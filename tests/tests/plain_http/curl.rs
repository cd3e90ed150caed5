//! One request by the `curl` program.

use std::{ffi::OsStr, fs, process::Command};

use serde_json::Value;
use tempfile::NamedTempFile;
use yolmt_tests::{Member, Process, assert_mentions};

/// The options for HTTP/1.1 and for HTTP/2 without TLS.
pub const VERSIONS: [&str; 2] = ["--http1.1", "--http2-prior-knowledge"];

pub struct Curl {
    command: Command,
    content_type: String,
    body: NamedTempFile,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    /// The status line and the headers, in lower case.
    pub head: String,
    pub body: Vec<u8>,
}

/// `call` is a path, or a method of `ConsensusService`.
pub fn curl(member: &Member, call: &str, body: impl AsRef<[u8]>) -> Curl {
    let service = if call.contains('/') { "" } else { "yolmt.v1.ConsensusService/" };
    Curl::new(&format!("http://{}/{service}{call}", member.client_address()), body)
}

impl Curl {
    pub fn new(url: &str, contents: impl AsRef<[u8]>) -> Curl {
        let (mut command, body) = (Command::new("curl"), NamedTempFile::new().unwrap());
        fs::write(&body, contents).unwrap();
        command.args(["--disable", "--silent", "--show-error", "--noproxy", "*", url]);
        command.arg("--data-binary").arg(format!("@{}", body.path().display()));
        Curl { command, content_type: "application/json".into(), body }
    }

    pub fn arg(mut self, arg: impl AsRef<OsStr>) -> Curl {
        self.command.arg(arg);
        self
    }

    pub fn header(self, header: &str) -> Curl {
        self.arg("--header").arg(header)
    }

    /// The empty one leaves the header out.
    pub fn content_type(self, content_type: &str) -> Curl {
        Curl { content_type: content_type.into(), ..self }
    }

    /// Dropping the future kills curl.
    pub async fn run(self) -> Reply {
        let (Curl { mut command, content_type, body: _body }, head) = (self, NamedTempFile::new());
        let head = head.unwrap();
        command.arg("--header").arg(format!("content-type:{content_type}"));
        command.arg("--dump-header").arg(head.path());
        let process = Process::spawn("curl", command);
        assert!(process.wait_exit().await.success(), "{}", process.stderr());
        // A "100 Continue" may come first.
        let heads = fs::read_to_string(head).unwrap().to_lowercase();
        let head = heads.trim_end().rsplit("\r\n\r\n").next().unwrap().to_owned();
        let status = head.split(' ').nth(1).unwrap().parse().unwrap();
        Reply { status, head, body: process.stdout_bytes() }
    }
}

impl Reply {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    #[track_caller]
    fn json(&self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", String::from_utf8_lossy(&self.body));
        assert_eq!(self.header("content-type"), Some("application/json"));
        serde_json::from_slice(&self.body).unwrap()
    }

    #[track_caller]
    pub fn ok(&self) -> Value {
        self.json(200)
    }

    #[track_caller]
    pub fn assert_fails(&self, status: u16, code: &str, words: &str) {
        let error = self.json(status);
        assert_eq!(error["code"], code, "{error}");
        assert_mentions(error["message"].as_str().unwrap(), &[words]);
    }
}

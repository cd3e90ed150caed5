//! What people type and save: options, variables and files that are nearly right.

use std::fs;

use serde_json::Value;
use yolmt_tests::{Authority, Cli, Cluster, PATIENCE, assert_mentions, eventually};

/// A command line whose words are split at spaces.
fn cli(cluster: &Cluster, line: &str) -> Cli {
    let command = Cli::new(line.split(' ')).env("YOLMT_ENDPOINTS", cluster.endpoints().join(","));
    command.env("YOLMT_TIMEOUT", format!("{}s", PATIENCE.as_secs()))
}

async fn assert_untouched(cluster: &Cluster) {
    assert_eq!(cli(cluster, "export").run().await.expect_code(0).stdout, "");
}

#[tokio::test]
async fn help_exits_with_0_only_if_no_name_is_given() {
    let cluster = Cluster::start(1).await;
    for line in [
        "propose a -hX9",
        "propose a -h",
        "propose a --help",
        "propose a x --help",
        "propose -h x",
        "propose -h -h",
        "propose a -V",
        "propose a --version",
        "-V propose a x",
        "get -hX9",
        "await a -h",
        "retire a -yh",
        "key put a -h",
        "key -h put a x",
        "key delete a --help",
        "lock run a -h -- true",
        "lock run -h -- true",
        "log append a x -h",
        "import file -h",
    ] {
        assert_eq!(cli(&cluster, line).run().await.expect_code(2).stdout, "", "{line}");
    }
    for line in [
        "--help",
        "help key put",
        "key help put",
        "propose -h",
        "propose --json --timeout 1s --endpoints=a:1 --help",
        "lock run --help",
        "serve --id 1 --help",
    ] {
        assert_mentions(&cli(&cluster, line).run().await.expect_code(0).stdout[..], &["Usage:"]);
    }
    assert_mentions(&cli(&cluster, "--version").run().await.expect_code(0).stdout, &["yolmt"]);
    assert_untouched(&cluster).await;
    assert_eq!(cli(&cluster, "propose -- -h -hX9").run().await.expect_code(0).stdout, "-hX9");
    cli(&cluster, "propose -- -h --help").run().await.expect_code(3);
    cli(&cluster, "lock run a -- true --help").run().await.expect_code(0);
}

#[tokio::test]
async fn an_endpoint_after_a_space_does_not_become_a_name_or_a_value() {
    let cluster = Cluster::start(1).await;
    let (a, b) = (&cluster.endpoints()[0], cluster.host().address());
    for line in [
        format!("propose a --endpoints {a}, {b}"),
        format!("propose a --endpoints={a}, localhost:1"),
        format!("propose a --endpoints {a}, 127.0.0.2"),
        format!("propose a --endpoints {a},yolmt-0.invalid:1, yolmt-1.invalid"),
        format!("propose a --endpoints {a} {b}"),
        format!("propose a --endpoints {a} ,{b}"),
        format!("propose --endpoints {a}, {b} x"),
        format!("key put a --endpoints {a}, http://{b}"),
        format!("log append a x --endpoints {a} , {b}"),
        format!("lock run --endpoints {a}, {b} -- true"),
        format!("retire --yes --endpoints {a}, {b}"),
        format!("list --endpoints {a}, {b}"),
    ] {
        let error = cli(&cluster, &line).run().await.expect_code(2).stderr;
        assert_mentions(&error, &["more of --endpoints", "commas"]);
    }
    assert_untouched(&cluster).await;
    for line in [
        format!("propose --endpoints {a}, a x"),
        format!("propose --endpoints {a} job:81 {b}"),
        format!("propose b --endpoints {a} 10.0.0.1:80"),
        format!("propose c --endpoints {a} -- {b}"),
    ] {
        cli(&cluster, &line).run().await.expect_code(0);
    }
    let spaced = cli(&cluster, "get a --endpoints").arg(format!("HTTP://{a}/\n{a} {a}"));
    assert_eq!(spaced.run().await.expect_code(0).stdout, "x");
    let portless = cli(&cluster, "get a --endpoints localhost").run().await.expect_code(2);
    assert_mentions(&portless.stderr, &["lacks a port", "localhost:7701"]);
}

#[tokio::test]
async fn unknown_variables_get_a_warning_and_empty_ones_count_as_unset() {
    let mut builder = Cluster::builder(1).flag("--log-format", "JSON");
    for name in ["AUTH_FILE", "TLS_CERT", "PACING", "INSECURE", "ID_FROM_HOSTNAME", "THREADS"] {
        builder = builder.env(&format!("YOLMT_{name}"), "");
    }
    let cluster = builder.env("YOLMT_MEMBER", "hush").env("YOLMT_AUTHFILE", "hush").start().await;
    for (typed, meant) in [("MEMBER ", "YOLMT_MEMBERS?"), ("AUTHFILE", "YOLMT_AUTH_FILE?")] {
        let line = eventually(typed, async || {
            cluster.member(1).log().lines().find(|line| line.contains(typed)).map(String::from)
        });
        let event: Value = serde_json::from_str(&line.await).unwrap();
        assert_eq!(event["level"], "WARN");
        assert_mentions(event["message"].as_str().unwrap(), &[meant]);
    }
    assert!(!cluster.member(1).log().contains("hush"));

    let mut quiet = cli(&cluster, "propose a x");
    for name in ["TIMEOUT", "CA_FILE", "CERT_FILE", "SERVER_NAME", "TOKEN_FILE", "TOKEN", "OTHER"] {
        quiet = quiet.env(&format!("YOLMT_{name}"), "");
    }
    let of_kubernetes = ["SERVICE_HOST", "PORT", "0_SERVICE_HOST", "0_PORT_7701_TCP_ADDR"];
    for name in of_kubernetes.iter().chain(&["MEMBERS", "LOCK_TOKEN"]) {
        quiet = quiet.env(&format!("YOLMT_{name}"), "1");
    }
    assert_eq!(quiet.run().await.expect_code(0).stderr, "");
    for (name, ending) in [
        ("YOLMT_ENDPOINT", "YOLMT_ENDPOINTS?\n"),
        ("YOLMT_CAFILE", "YOLMT_CA_FILE?\n"),
        ("yolmt_token", "YOLMT_TOKEN?\n"),
        ("YOLMT_XYZZY", "has no effect\n"),
    ] {
        let warning = cli(&cluster, "get a").env(name, "1").run().await.expect_code(0).stderr;
        assert!(warning.contains(name) && warning.ends_with(ending), "{warning}");
    }
}

#[tokio::test]
async fn units_and_choices_take_any_letter_case_and_fractions() {
    let builder = Cluster::builder(1).pacing("LockStep").algorithm("Chandra-Toueg");
    let builder = builder.flag("--tick-interval", "7.5MS").env("YOLMT_QUOTA_BYTES", "1.5g");
    let cluster = builder.start().await;
    let status = cluster.member(1).status().await;
    let settings = (&*status.pacing, &*status.algorithm, status.quota_bytes);
    assert_eq!(settings, ("lockstep", "chandra-toueg", 1_500_000_000));
    for line in [
        "key put a x --ttl 1.5H --timeout 1Min",
        "bench --count 1 --clients 1 --value-bytes 1.5k --warm-up 0S",
        "completions BASH",
        "simulate --runs 1 --model LOCKSTEP --algorithm Indulgent",
    ] {
        cli(&cluster, line).run().await.expect_code(0);
    }
    let held = cli(&cluster, "lock run a --ttl 1.5M --").arg(yolmt_tests::binary());
    let held = held.arg("lock").arg("get").arg("a").arg("--json").run().await.expect_code(0);
    assert_eq!(serde_json::from_str::<Value>(&held.stdout).unwrap()["ttl_ms"], 90_000);
}

#[tokio::test]
async fn what_looks_like_a_pattern_gets_a_warning() {
    let cluster = Cluster::start(1).await;
    cluster.member(1).propose("x/1", "kept").await;
    for line in ["list x/?", "key list ^x", "key delete x/*", "log read x*", "retire x/* --yes"] {
        let warning = cli(&cluster, line).run().await.expect_code(0).stderr;
        assert_mentions(&warning, &["warning", "is not a pattern"]);
    }
    let question = cli(&cluster, "retire x/[0-9]").run().await.expect_code(1).stderr;
    assert!(question.starts_with("warning"), "{question}");
    let listed = cli(&cluster, "list x/").run().await;
    assert_eq!((&*listed.stdout, &*listed.stderr), ("x/1\tkept\n", ""));
}

#[tokio::test]
async fn import_names_a_temporary_directory_that_it_cannot_use() {
    let cluster = Cluster::builder(1).build();
    let output = cli(&cluster, "import -").env("TMPDIR", "/no/such").run().await.expect_code(1);
    assert_mentions(&output.stderr, &["/no/such", "set TMPDIR"]);
}

#[tokio::test]
async fn files_work_in_any_encoding_and_tls_mistakes_say_what_they_are() {
    let (secure, plain) = (Cluster::builder(1).build(), Cluster::start(1).await);
    let file = |name: &str, bytes: &[u8]| fs::write(secure.scratch().join(name), bytes).unwrap();
    let (authority, stranger) = (Authority::new("ours"), Authority::new("other"));
    let (user, token) = (authority.issue("user"), "0123456789abcdef0123456789abcdef");
    authority.issue(&secure.host().ip().to_string()).write(secure.scratch(), "server");
    stranger.issue("user").write(secure.scratch(), "stranger");
    file("other", stranger.pem.as_bytes());
    file("empty", b"\n");
    file("auth", format!("token admin {token}\ncertificate admin user").as_bytes());
    let texts = [("ca", &*authority.pem), ("crt", &user.certificate), ("key", &user.key)];
    for (name, text) in texts.into_iter().chain([("token", token)]) {
        file(name, text.as_bytes());
        let text = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
        let utf16 = |bytes: fn(u16) -> [u8; 2]| Vec::from_iter(text.encode_utf16().flat_map(bytes));
        file(&format!("{name}.bom"), text.as_bytes());
        file(&format!("{name}.le"), &utf16(u16::to_le_bytes));
        file(&format!("{name}.be"), &utf16(u16::to_be_bytes));
        file(&format!("{name}.bare"), &utf16(u16::to_le_bytes)[2..]);
    }
    let flags = ["--tls-cert", "--tls-key", "--client-ca", "--auth-file"];
    for (flag, name) in flags.into_iter().zip(["server.crt", "server.key", "ca", "auth"]) {
        secure.member(1).set_flag(flag, secure.scratch().join(name));
    }
    secure.start_all().await;
    let run = |cluster, line: &str| {
        cli(cluster, &line.replace('@', &format!("{}/", secure.scratch().display()))).run()
    };

    for end in ["bom", "le", "be", "bare"] {
        let certificate = format!("--cert-file @crt.{end} --key-file @key.{end}");
        let token = format!("--token-file @token.{end}");
        run(&secure, &format!("key put a x --ca-file @ca.{end} {token}")).await.expect_code(0);
        run(&secure, &format!("export --ca-file @ca.{end} {certificate}")).await.expect_code(0);
        let read = |name| fs::read(secure.scratch().join(format!("{name}.{end}"))).unwrap();
        let client = yolmt_client::Client::builder(secure.endpoints()).ca_certificates(read("ca"));
        client.identity(read("crt"), read("key")).build().unwrap().status().await.unwrap();
    }

    for (options, code, words) in [
        ("--json", 1, &["TLS", "--ca-file"][..]),
        ("--ca-file @other", 1, &["not from an authority", "--ca-file"]),
        ("--ca-file @ca --server-name other", 1, &["not valid for name", "--server-name"]),
        ("--ca-file @ca --cert-file @stranger.crt --key-file @stranger.key", 1, &["--cert-file"]),
        ("--ca-file @empty", 2, &["--ca-file", "is empty"]),
        ("--ca-file @key", 2, &["no PEM certificate"]),
        ("--ca-file @ca --cert-file @empty --key-file @key", 2, &["--cert-file", "is empty"]),
        ("--ca-file @ca --cert-file @key --key-file @crt", 2, &["no PEM certificate"]),
        ("--ca-file @ca --cert-file @crt --key-file @crt", 2, &["no PEM key"]),
        ("--ca-file @ca --cert-file @crt --key-file @server.key", 2, &["does not belong"]),
        ("--ca-file @ca --token-file @empty", 2, &["--token-file", "is empty"]),
    ] {
        let output = run(&secure, &format!("status {options}")).await.expect_code(code);
        assert_mentions(&output.stderr, words);
    }
    let needless = run(&plain, "status --ca-file @ca").await.expect_code(1);
    assert_mentions(&needless.stderr, &["does not seem to use TLS", "--ca-file"]);
}

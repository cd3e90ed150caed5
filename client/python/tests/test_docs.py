"""Runs the code and the commands of the manual, with ports of the test's own."""

import contextlib
import random
import re
import shlex
import socket
import subprocess
import sys

import pytest

from harness import ENV, PATIENCE, ROOT, YOLMT, Process, wait_for


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", (ROOT / page).read_text(), re.M | re.S)


def run(*command):
    return subprocess.run(command, capture_output=True, text=True, env=ENV, timeout=PATIENCE)


@pytest.fixture
def base_port():
    """`yolmt dev` needs a block of ports on 127.0.0.1. It is claimed as in the Rust tests."""
    for base in random.sample(range(15_000, 31_800, 300), 56):
        try:
            claim = socket.create_server(("127.0.0.1", base))
        except OSError:
            continue
        with claim:
            yield base
        return
    pytest.fail("every block of ports is taken")


@pytest.mark.parametrize("page", ["docs/clients.md", "docs/python.md", "client/python/README.md"])
def test_client_examples_print_what_their_comments_say(cluster, page):
    programs = blocks(page, "python")
    assert programs
    for program in programs:
        program, replaced = re.subn(
            r"127\.0\.0\.1:7701[\d.:,]*", ",".join(cluster.endpoints), program
        )
        assert replaced
        result = run(sys.executable, "-c", program)
        assert result.returncode == 0, result.stderr
        assert result.stdout.splitlines() == re.findall(r"print\(.*\)  # (.*)", program)


def test_from_an_empty_file_to_a_cluster(run_algorithm, tmp_path, base_port, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (program,) = blocks("docs/algorithms.md", "python")
    serve, check, dev, propose = (
        shlex.split(block.replace(":7601", f":{base_port + 50}"))[1:]
        for block in blocks("docs/algorithms.md", "sh")
    )

    (tmp_path / "dictator.py").write_text(program)
    algorithm = run_algorithm(*serve)
    algorithm.address()
    passed = run(YOLMT, *check, "--runs", "50")
    assert passed.returncode == 0, passed.stdout + passed.stderr

    with contextlib.ExitStack() as stack:
        cluster = Process([YOLMT, dev[0], "--base-port", base_port, *dev[1:]], tmp_path / "dev.log")
        stack.callback(cluster.child.wait)
        stack.callback(cluster.child.terminate)
        endpoint = f"127.0.0.1:{base_port + 1}"
        wait_for("the cluster", lambda: cluster.assert_running() or endpoint in cluster.output())
        proposed = run(YOLMT, *propose, "--endpoints", endpoint, "--timeout", "50s")
        assert (proposed.returncode, proposed.stdout.strip()) == (0, "hello"), proposed.stderr
        assert "dictator" in run(YOLMT, "status", "--endpoints", endpoint).stdout

    algorithm.kill()
    (tmp_path / "dictator.py").write_text(re.sub(r"    def max_faulty.*\n.*\n", "", program))
    run_algorithm(*serve).address()
    failed = run(YOLMT, *check)
    assert failed.returncode == 1, failed.stdout + failed.stderr
    assert "violation of termination" in failed.stdout


def test_the_stated_limits_are_those_of_the_core():
    source = (ROOT / "src/limits.rs").read_text()
    limit = {}
    for name, number, shift in re.findall(r"const MAX_(\w+): usize = (\d+)( << 20)?;", source):
        limit[name] = f"{number} MiB" if shift else f"{int(number):,}"
    page = (ROOT / "docs/algorithms.md").read_text()
    for row in (
        "| processes | {MEMBERS} |",
        "| a proposal or a decision | {VALUE_BYTES} |",
        "| one message | {MESSAGE_BYTES} |",
        "| a state | {STATE_BYTES} |",
        "| {SENDS_PER_STEP}, and {SENT_BYTES_PER_STEP} in all |",
        "| {BUFFERED_MESSAGES} or {BUFFERED_BYTES};",
    ):
        assert row.format(**limit) in page

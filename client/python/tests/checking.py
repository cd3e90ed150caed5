"""Runs `yolmt algorithm check` and `yolmt simulate` on algorithms in Python."""

import subprocess
from pathlib import Path

from harness import ENV, EXAMPLES, PATIENCE, YOLMT

PAXOS = EXAMPLES / "paxos.py"
PLANTED = Path(__file__).with_name("planted_mistakes.py")
ANY_PORT = ("--listen", "127.0.0.1:0")


def url(algorithm):
    return f"http://{algorithm.address()}"


def run_yolmt(*arguments):
    command = [YOLMT, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env=ENV, timeout=5 * PATIENCE)


def check(algorithm, *options, expect):
    """Returns what it prints, which must come with the exit code `expect`."""
    result = run_yolmt("algorithm", "check", url(algorithm), *options)
    assert result.returncode == expect, result.stdout + result.stderr
    return result.stdout


def variant(body, prelude=""):
    """The arguments of a Python that serves a subclass of Paxos."""
    program = f"""
import sys
sys.path.insert(0, {str(EXAMPLES)!r})
from paxos import Paxos, serve
{prelude}
class Variant(Paxos):
    {body}
serve(Variant())
"""
    return "-c", program

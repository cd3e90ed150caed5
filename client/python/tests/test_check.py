"""`yolmt algorithm check`, with its default effort, against algorithms written in Python."""

import re
import subprocess

import pytest

from harness import BROKEN, ENV, EXAMPLE, PATIENCE, YOLMT


def check(algorithm, *options):
    command = [YOLMT, "algorithm", "check", f"http://{algorithm.address()}", *options]
    return subprocess.run(
        command, capture_output=True, text=True, env=ENV, timeout=5 * PATIENCE, check=False
    )


def test_the_example_passes(run_algorithm, host):
    result = check(run_algorithm(EXAMPLE, "--listen", host.address()))
    assert result.returncode == 0, result.stdout + result.stderr
    assert "evidence, not proof" in result.stdout


@pytest.mark.parametrize(
    ("fault", "violated"),
    [
        ("small-quorum", "agreement"),
        ("ignores-locks", "agreement"),
        ("never-suspects", "termination"),
        ("random", "determinism"),
    ],
)
def test_a_planted_fault_is_found_and_its_seed_replays_it(run_algorithm, host, fault, violated):
    algorithm = run_algorithm(BROKEN, fault, "--listen", host.address())
    found = check(algorithm)
    assert found.returncode == 1, found.stdout + found.stderr
    assert f"violation of {violated}" in found.stdout

    replayed = check(algorithm, *re.search(r"--seed \d+ --runs 1", found.stdout)[0].split())
    assert replayed.returncode == 1, replayed.stdout + replayed.stderr
    assert violated in replayed.stdout.lower()

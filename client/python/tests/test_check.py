"""`yolmt algorithm check` and `yolmt simulate`, against algorithms written in Python."""

import csv
import re
from xml.etree import ElementTree

import pytest

from checking import ANY_PORT, PAXOS, PLANTED, check, run_yolmt, url, variant
from harness import BROKEN, EXAMPLE


@pytest.mark.parametrize("example", [EXAMPLE, PAXOS])
def test_the_examples_pass(run_algorithm, example):
    printed = check(run_algorithm(example, *ANY_PORT), "--runs", 100, expect=0)
    assert "100 runs with 1 to 7 processes" in printed
    assert "evidence, not proof" in printed


@pytest.mark.parametrize(
    ("fault", "violated"),
    [
        ("small-quorum", "agreement"),
        ("ignores-locks", "agreement"),
        ("never-suspects", "termination"),
        ("random", "determinism"),
    ],
)
def test_a_planted_fault_is_found_and_its_seed_replays_it(run_algorithm, fault, violated):
    algorithm = run_algorithm(BROKEN, fault, *ANY_PORT)
    found = check(algorithm, expect=1)
    assert f"violation of {violated}" in found

    replayed = check(algorithm, *re.search(r"--seed \d+ --runs 1", found)[0].split(), expect=1)
    assert violated in replayed
    assert replayed == found or fault == "random"


def test_a_trace_is_short_whole_and_in_the_words_of_the_algorithm(run_algorithm):
    algorithm = run_algorithm(PLANTED, "empty-is-no-value", *ANY_PORT)
    printed = check(algorithm, "--size", 3, "--runs", 200, expect=1)
    numbers = [int(number) for number in re.findall(r"^ +(\d+)  p\d", printed, re.M)]
    # Two ballots take nine steps each, and three processes have to start.
    assert numbers == list(range(1, len(numbers) + 1))
    assert 19 <= len(numbers) <= 22, printed
    assert re.search(r"receives Promise\(ballot=\d, accepted=Vote\(ballot=\d, value=b''", printed)
    assert printed.count("state: State(proposal=") == len(numbers) - 2
    assert printed.count("DECIDES") == 2
    assert check(algorithm, *printed.split()[-6:], expect=1) == printed


def test_a_server_that_describes_nothing_has_its_bytes_shown(run_algorithm):
    as_released = """
from yolmt.algorithm._service import Service
handlers = Service.handlers
Service.handlers = lambda self: handlers(self)[:1]
"""
    algorithm = run_algorithm(
        *variant("def value(self, state): return state.proposal", as_released), *ANY_PORT
    )
    printed = check(algorithm, "--runs", 30, expect=1)
    assert r'receives "\x92\xa7Prepare\x01" from p1' in printed


def test_a_step_that_raises_ends_its_trace(run_algorithm):
    algorithm = run_algorithm(
        *variant("def value(self, state): return state.highest.value"), *ANY_PORT
    )
    printed = check(algorithm, "--size", 3, expect=1)
    assert "violation of the step contract" in printed
    assert "AttributeError" in printed
    assert re.search(r"   6  p\d receives Promise.*\n +FAILS\n\nReplay", printed), printed


def test_simulate_plots_python_beside_the_built_in_algorithms(run_algorithm, tmp_path):
    programs = [(PAXOS,), (EXAMPLE,), variant("name = '<b>, \"too\"'")]
    urls = [url(algorithm) for algorithm in [run_algorithm(*it, *ANY_PORT) for it in programs]]
    plot, table = tmp_path / "plot.svg", tmp_path / "runs.csv"
    result = run_yolmt(
        *("simulate", "--algorithm", ",".join(["indulgent", *urls]), "--delivery", "1,0.7"),
        *("--runs", 20, "--plot", plot, "--csv", table),
    )
    assert result.returncode == 0, result.stderr
    names = ["indulgent", "paxos", "hurfin-raynal", '<b>, "too"']
    picture = ElementTree.parse(plot).getroot()
    assert [text.text.strip() for text in picture.findall(".//{*}text")[-4:]] == names
    assert len({line.get("stroke") for line in picture.findall(".//{*}polyline")}) == 4
    rows = list(csv.DictReader(table.read_text().splitlines()))
    assert [row["algorithm"] for row in rows[::40]] == names
    assert all(int(row["steps"]) > 0 for row in rows)


def test_simulate_says_what_is_wrong_with_an_algorithm(run_algorithm):
    body = """def value(self, state): return state.proposal
    def max_faulty(self, count): return {4: 2, 5: 1}.get(count, super().max_faulty(count))"""
    simulate = ("simulate", "--algorithm", url(run_algorithm(*variant(body), *ANY_PORT)))
    for options, code, cause in [
        (("--delivery", 0.6), 1, "violation of agreement"),
        (("--size", 4), 1, "2 of 4 processes may crash"),
        (("--size", 5, "--dying", 2), 2, "paxos survives only 1"),
    ]:
        result = run_yolmt(*simulate, *options)
        assert (result.returncode, cause in result.stderr) == (code, True), result.stderr

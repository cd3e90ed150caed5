"""How much the checker finds with its default effort, and how long that takes.

With YOLMT_SOAK=1 every mistake is tried from ten seeds. `-s` shows the times.
"""

import os
import re
import resource
import time
from pathlib import Path

import pytest

from checking import ANY_PORT, PLANTED, run_yolmt, url
from planted_mistakes import MISTAKES, SOUND, planted

SOAK = os.environ.get("YOLMT_SOAK") == "1"
QUICK = ["half-is-a-quorum", "commonest-vote-wins", "next-vote-drops-the-empty-value"]

# For the checker and the algorithm together. They take turns, so a quiet machine needs no longer.
MAX_CPU_SECONDS = 20

pytestmark = pytest.mark.timeout(1800) if SOAK else []


def cpu_seconds(algorithm):
    """Of the algorithm, and of all checkers that have ended."""
    fields = Path(f"/proc/{algorithm.child.pid}/stat").read_text().rpartition(")")[2].split()
    ended = resource.getrusage(resource.RUSAGE_CHILDREN)
    ticks = int(fields[11]) + int(fields[12])
    return ticks / os.sysconf("SC_CLK_TCK") + ended.ru_utime + ended.ru_stime


def timed_check(algorithm, seed):
    """The result, and its seconds on the CPU and on the clock."""
    target = url(algorithm)
    cpu, clock = cpu_seconds(algorithm), time.monotonic()
    result = run_yolmt("algorithm", "check", target, "--seed", seed)
    assert result.returncode in (0, 1), result.stderr
    return result, cpu_seconds(algorithm) - cpu, time.monotonic() - clock


def test_every_mistake_still_fits_its_algorithm():
    assert [planted(name, *mistake).name for name, mistake in MISTAKES.items()] == list(MISTAKES)


@pytest.mark.parametrize("name", MISTAKES if SOAK else QUICK)
def test_a_mistake_is_found_from_nine_seeds_in_ten(run_algorithm, name):
    algorithm = run_algorithm(PLANTED, name, *ANY_PORT)
    seeds = range(1, 10_000_000, 1_000_000) if SOAK else [1]
    results, cpu, clock = zip(*(timed_check(algorithm, seed) for seed in seeds), strict=True)
    found = [it.stdout for it in results if re.search("violation of (agree|valid)", it.stdout)]
    steps = [len(re.findall(r"^ +\d+  p\d", printed, re.M)) for printed in found] or [0]
    print(
        f"\n{name}: found from {len(found)} of {len(seeds)} seeds, in {min(steps)} to {max(steps)}"
        f" steps; CPU {sum(cpu) / len(cpu):.1f} s on average and {max(cpu):.1f} s at most;"
        f" clock {max(clock):.1f} s at most"
    )
    assert len(found) >= 0.9 * len(seeds)
    assert max(cpu) < MAX_CPU_SECONDS


@pytest.mark.skipif(not SOAK, reason="it takes the whole default effort")
@pytest.mark.parametrize("name", SOUND)
def test_without_a_mistake_nothing_is_found(run_algorithm, name):
    result, cpu, clock = timed_check(run_algorithm(PLANTED, name, *ANY_PORT), 1)
    print(f"\n{result.stdout.splitlines()[0]}; CPU {cpu:.1f} s, clock {clock:.1f} s")
    assert result.returncode == 0, result.stdout
    assert cpu < MAX_CPU_SECONDS

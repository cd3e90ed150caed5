"""The example algorithm with one fault planted, for the checker to find.

Run as `python broken_algorithms.py KIND --listen ADDR`.
"""

import random
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "examples"))

from hurfin_raynal import HurfinRaynal, State, Vote
from yolmt.algorithm import Step, serve


class SmallQuorum(HurfinRaynal):
    """Takes one vote too few for a majority, so two quorums need not meet."""

    name = "small-quorum"

    def step(self, state: State, step: Step[Vote]) -> None:
        step.majority = max(1, step.majority - 1)
        super().step(state, step)


class IgnoresLocks(HurfinRaynal):
    """A coordinator proposes its own input, whatever estimate it has adopted."""

    name = "ignores-locks"

    def step(self, state: State, step: Step[Vote]) -> None:
        if state.voted is None and step.process == (state.round - 1) % step.process_count + 1:
            state.estimate = 0
        super().step(state, step)


class NeverSuspects(HurfinRaynal):
    """Waits for ever for a coordinator that has crashed."""

    name = "never-suspects"

    def step(self, state: State, step: Step[Vote]) -> None:
        step.suspects = frozenset()
        super().step(state, step)


class Random(HurfinRaynal):
    """Throws a die whenever it votes. The throw stays in the state and does no other harm."""

    name = "random"

    def step(self, state: State, step: Step[Vote]) -> None:
        super().step(state, step)
        if step.sends:
            state.values.append(bytes([random.randint(1, 6)]))


KINDS = {kind.name: kind for kind in (SmallQuorum, IgnoresLocks, NeverSuspects, Random)}

if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[1] not in KINDS:
        sys.exit(f"usage: {sys.argv[0]} {'|'.join(KINDS)} --listen ADDR")
    serve(KINDS[sys.argv[1]](), sys.argv[2:])

"""Consensus by CURRENT and NEXT votes, after Hurfin and Raynal. Any minority may crash.

A majority of CURRENT votes decides the coordinator's estimate; a majority of NEXT votes ends the
round. If both exist, some process cast both, and its NEXT vote carried the estimate. So whoever
leaves the round has adopted that estimate, and no later round can decide another.
"""

from typing import Literal

from msgspec import Struct, field

from yolmt.algorithm import Algorithm, Step, serve


class Vote(Struct, array_like=True):
    round: int
    kind: Literal["current", "next"]
    value: bytes | None  # the coordinator's estimate, if the sender has seen it


class Tally(Struct, array_like=True):
    value: int | None = None  # the coordinator's estimate, as an index into State.values
    current: set[int] = field(default_factory=set)
    next: set[int] = field(default_factory=set)


class State(Struct, array_like=True):
    values: list[bytes]  # each value once, so that many waiting rounds still make a small state
    estimate: int = 0
    round: int = 1
    voted: Literal["current", "next"] | None = None
    tallies: dict[int, Tally] = field(default_factory=dict)  # this round and later ones


class HurfinRaynal(Algorithm[State, Vote]):
    name = "hurfin-raynal"
    version = 1

    def start(self, proposal: bytes) -> State:
        return State(values=[proposal])

    def step(self, state: State, step: Step[Vote]) -> None:
        if step.received and step.received[1].round >= state.round:
            sender, vote = step.received
            tally = state.tallies.setdefault(vote.round, Tally())
            (tally.current if vote.kind == "current" else tally.next).add(sender)
            if vote.value is not None:
                if vote.value not in state.values:
                    state.values.append(vote.value)
                tally.value = state.values.index(vote.value)

        coordinator = (state.round - 1) % step.process_count + 1
        tally = state.tallies.setdefault(state.round, Tally())
        if step.process == coordinator and state.voted is None:
            tally.value = state.estimate
        value = None
        if tally.value is not None:
            state.estimate, value = tally.value, state.values[tally.value]
            if state.voted is None:
                state.voted = "current"
                step.broadcast(Vote(state.round, "current", value))
            if len(tally.current) >= step.majority:
                return step.decide(value)

        gave_up = state.voted is None and coordinator in step.suspects
        split = len(tally.current | tally.next) >= step.majority  # the rest may have crashed
        if state.voted != "next" and (gave_up or split):
            state.voted = "next"
            step.broadcast(Vote(state.round, "next", value))
        if len(tally.next) >= step.majority:
            del state.tallies[state.round]
            state.round, state.voted = state.round + 1, None
            step.runnable = True


if __name__ == "__main__":
    serve(HurfinRaynal())

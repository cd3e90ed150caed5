"""Single-decree Paxos, after Lamport. Any minority may crash.

Every process is an acceptor, and the lowest one that is not suspected leads. A leader collects
promises from a majority, and proposes the value of the highest ballot that they have accepted. Any
two majorities meet, so once a majority has accepted a value, every later ballot proposes it.
"""

from typing import Literal

from msgspec import Struct, field

from yolmt.algorithm import Algorithm, Step, serve


class Vote(Struct, array_like=True):
    ballot: int
    value: bytes


class Prepare(Struct, array_like=True, tag=True):
    ballot: int


class Promise(Struct, array_like=True, tag=True):
    ballot: int
    accepted: Vote | None


class Accept(Struct, array_like=True, tag=True):
    ballot: int
    value: bytes


class Accepted(Struct, array_like=True, tag=True):
    ballot: int


class Reject(Struct, array_like=True, tag=True):
    promised: int


Message = Prepare | Promise | Accept | Accepted | Reject


class State(Struct, array_like=True):
    proposal: bytes
    round: int = 1  # the highest ballot that it knows of
    # As an acceptor:
    promised: int = 0
    accepted: Vote | None = None
    # As a leader:
    ballot: int = 0
    phase: Literal["prepare", "accept"] | None = None
    replies: set[int] = field(default_factory=set)  # who has answered in this phase
    highest: Vote | None = None  # the highest vote among the promises


class Paxos(Algorithm[State, Message]):
    name = "paxos"
    version = 1

    def start(self, proposal: bytes) -> State:
        return State(proposal)

    def step(self, state: State, step: Step[Message]) -> None:
        match step.received:
            case sender, (Prepare(ballot) | Accept(ballot)) if ballot < state.promised:
                step.send(sender, Reject(state.promised))
            case sender, Prepare(ballot):
                state.promised = ballot
                step.send(sender, Promise(ballot, state.accepted))
            case sender, Accept(ballot, value):
                state.promised, state.accepted = ballot, Vote(ballot, value)
                step.send(sender, Accepted(ballot))
            case sender, Promise(ballot, vote) if ballot == state.ballot:
                if state.phase == "prepare":
                    self.count_promise(state, step, sender, vote)
            case sender, Accepted(ballot) if ballot == state.ballot:
                state.replies.add(sender)
                if len(state.replies) >= step.majority:
                    return step.decide(self.value(state))
            case _, Reject(promised):
                state.round = max(state.round, promised)
        state.round = max(state.round, state.promised)

        leads = all(lower in step.suspects for lower in range(1, step.process))
        if leads and state.ballot < state.round:
            # Ballots rotate, so no two processes ever use the same one.
            state.round += (step.process - state.round) % step.process_count
            state.ballot, state.phase = state.round, "prepare"
            state.replies, state.highest = set(), None
            step.broadcast(Prepare(state.ballot))

    def count_promise(
        self, state: State, step: Step[Message], sender: int, vote: Vote | None
    ) -> None:
        state.replies.add(sender)
        if vote is not None and (state.highest is None or vote.ballot > state.highest.ballot):
            state.highest = vote
        if len(state.replies) >= step.majority:
            state.phase, state.replies = "accept", set()
            step.broadcast(Accept(state.ballot, self.value(state)))

    def value(self, state: State) -> bytes:
        """What its ballot proposes. The empty value is a value like any other."""
        return state.proposal if state.highest is None else state.highest.value


if __name__ == "__main__":
    serve(Paxos())

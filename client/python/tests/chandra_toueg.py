"""Chandra and Toueg's algorithm, as a third one to plant mistakes in."""

from msgspec import Struct, field

from yolmt.algorithm import Algorithm, Step


class Estimate(Struct, array_like=True, tag=True):
    round: int
    adopted: int
    value: bytes


class Proposal(Struct, array_like=True, tag=True):
    round: int
    value: bytes


class Reply(Struct, array_like=True, tag=True):
    round: int
    ack: bool


Message = Estimate | Proposal | Reply


class State(Struct, array_like=True):
    estimate: bytes
    adopted: int = 0
    round: int = 1
    phase: int = 1
    heard: list[Message] = field(default_factory=list)


class ChandraToueg(Algorithm[State, Message]):
    name = "chandra-toueg"

    def start(self, proposal):
        return State(proposal)

    def step(self, state, step: Step[Message]):
        if step.received and step.received[1].round >= state.round:
            state.heard.append(step.received[1])
        coordinator = (state.round - 1) % step.process_count + 1

        def heard(kind):
            return [it for it in state.heard if isinstance(it, kind) and it.round == state.round]

        if state.phase == 1:
            step.send(coordinator, Estimate(state.round, state.adopted, state.estimate))
            state.phase = 2 if step.process == coordinator else 3
        if state.phase == 2 and len(estimates := heard(Estimate)) >= step.majority:
            newest = max(estimates, key=lambda it: it.adopted)
            step.broadcast(Proposal(state.round, newest.value))
            state.phase = 3
        if state.phase == 3 and ((proposals := heard(Proposal)) or coordinator in step.suspects):
            if proposals:
                state.estimate, state.adopted = proposals[0].value, state.round
            step.send(coordinator, Reply(state.round, bool(proposals)))
            state.phase = 4
        if state.phase == 4:
            if step.process == coordinator:
                acks = [reply.ack for reply in heard(Reply)]
                if len(acks) < step.majority:
                    return
                if sum(acks) >= step.majority:
                    return step.decide(state.estimate)
            state.heard = [it for it in state.heard if it.round > state.round]
            state.round, state.phase, step.runnable = state.round + 1, 1, True

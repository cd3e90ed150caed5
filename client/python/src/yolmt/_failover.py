"""Gets one answer out of many members.

Every call is safe to repeat. So a call that fails goes to the next member at once, and one that is
slow goes to the next member as well; the first answer counts. That treats alike a member that
is dead, frozen, or cut off from the majority.

The exception is a wait for a lock, where each copy would take a place in the queue. It only goes to
the next member once those that have it have fallen silent.
"""

import math
import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

from google.protobuf.message import Message
from grpc import StatusCode

from yolmt import _clock
from yolmt import _errors as errors
from yolmt._transport import (
    Call,
    Deliver,
    Failure,
    Interrupted,
    Mailbox,
    Reply,
    Transport,
    WrongCluster,
)

CallT = TypeVar("CallT", bound=Call)

PATIENCE_SECONDS = 1.0
_FIRST_BACKOFF_SECONDS = 0.05
_LONGEST_BACKOFF_SECONDS = 1.0

# A member without a majority takes about 1 s to refuse a read. An attempt that has lasted well
# beyond that is really waiting, whatever the same member said before.
_REALLY_WAITING_SECONDS = 2.0

# A member without a majority keeps these calls waiting, so they time out rather than fail.
_METHODS_THAT_WAIT = (
    "Propose",
    "ProposeBatch",
    "AwaitDecision",
    "RetirePrefix",
    "AcquireLock",
    "WatchDecisions",
    "WatchKeys",
)

# Every member would give the same answer.
_FINAL: dict[StatusCode, type[errors.Error]] = {
    StatusCode.INVALID_ARGUMENT: errors.InvalidArgumentError,
    StatusCode.OUT_OF_RANGE: errors.TooLargeError,
    StatusCode.FAILED_PRECONDITION: errors.UnsupportedError,
    StatusCode.UNAUTHENTICATED: errors.UnauthenticatedError,
    StatusCode.PERMISSION_DENIED: errors.PermissionDeniedError,
}

# Two of those codes have a second meaning, which the message or the method tells apart.
_RETIRED = "the name lies under the retired prefix"
_METHODS_WITH_OFFSETS = ("ReadLog", "TrimLog")

# Not the shared generator: a fleet of programs that all seed it alike would retry in step.
jitter = random.SystemRandom()


def raise_if_final(method: str, failure: Failure) -> None:
    """Raises the error that `failure` stands for, unless another attempt could succeed."""
    if isinstance(failure, WrongCluster):
        raise errors.DifferentClusterError(failure.details)
    if failure.code == StatusCode.FAILED_PRECONDITION and failure.details.startswith(_RETIRED):
        raise errors.RetiredError(failure.details)
    if failure.code == StatusCode.OUT_OF_RANGE and method in _METHODS_WITH_OFFSETS:
        raise errors.OutOfRangeError(failure.details)
    if error := _FINAL.get(failure.code):
        raise error(failure.details)


def backoff(failures: int) -> float:
    """A random pause, which doubles with each failure up to a limit."""
    longest = _FIRST_BACKOFF_SECONDS * 2.0 ** min(failures - 1, 16)
    return min(longest, _LONGEST_BACKOFF_SECONDS) * jitter.uniform(0.5, 1)


class TimeLimit:
    """A call's time-out, which runs from the moment that this is made."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self._began = _clock.now()
        self.deadline = self._began + seconds

    def left(self) -> float:
        return self.deadline - _clock.now()

    def used(self) -> float:
        return _clock.now() - self._began


@dataclass(slots=True)
class _Member(Generic[CallT]):
    """How one call has fared at one endpoint."""

    index: int
    call: CallT | None = None
    started_at: float = 0.0
    not_before: float = -math.inf
    failures: int = 0
    last_failure: Failure | None = None


async def first_answer(
    transport: Transport,
    endpoints: tuple[str, ...],
    first: int,
    limit: TimeLimit,
    method: str,
    start: Callable[[int, float, Deliver], CallT],
    patience: float = PATIENCE_SECONDS,
    is_silent: Callable[[int], bool] | None = None,
) -> tuple[int, CallT, Message]:
    """Calls `start(endpoint, seconds left, deliver)` until an attempt succeeds.

    Returns that attempt's endpoint, call and response, and cancels the others. An attempt is alone
    for `patience` seconds, and with `is_silent` also until that holds for its endpoint.
    """
    count = len(endpoints)
    members: list[_Member[CallT]] = [_Member((first + offset) % count) for offset in range(count)]
    mailbox: Mailbox[tuple[_Member[CallT], Reply]] = transport.mailbox()
    patience = min(patience, limit.seconds / max(count, 3))
    now = next_start = _clock.now()
    deadline = limit.deadline

    def attempt(member: _Member[CallT]) -> None:
        member.started_at = now
        member.call = start(member.index, deadline - now, lambda it: mailbox.put((member, it)))

    try:
        while now < deadline:
            idle = min(
                (member for member in members if member.call is None),
                key=lambda member: member.not_before,
                default=None,
            )
            due = max(next_start, idle.not_before) if idle else math.inf
            if idle and due <= now:
                if not is_silent or all(is_silent(each.index) for each in members if each.call):
                    attempt(idle)
                next_start = now + patience
                continue

            arrived = await mailbox.take(min(due, deadline) - now)
            now = _clock.now()
            if arrived is None:
                continue
            member, reply = arrived
            call, member.call = member.call, None
            if not isinstance(reply, Failure):
                assert call is not None
                return member.index, call, reply
            raise_if_final(method, reply)
            # After an interruption the same address may lead to another member.
            member.failures = 1 if isinstance(reply, Interrupted) else member.failures + 1
            member.last_failure = reply
            member.not_before = now + backoff(member.failures)
            # An overloaded member's peers are likely to be overloaded too.
            next_start = member.not_before if reply.code == StatusCode.RESOURCE_EXHAUSTED else now
        raise _timed_out(members, endpoints, method, limit.seconds, now)
    finally:
        for member in members:
            if member.call is not None:
                member.call.cancel()


def _timed_out(
    members: list[_Member[CallT]],
    endpoints: tuple[str, ...],
    method: str,
    timeout: float,
    now: float,
) -> errors.Error:
    causes = []
    waiting = overloaded = False
    for member in members:
        failure = member.last_failure
        if member.call and (not failure or now - member.started_at > _REALLY_WAITING_SECONDS):
            waiting = True
            causes.append(f"{endpoints[member.index]}: no answer yet")
        elif failure:
            waiting |= isinstance(failure, Interrupted) and method in _METHODS_THAT_WAIT
            overloaded |= failure.code == StatusCode.RESOURCE_EXHAUSTED
            causes.append(f"{endpoints[member.index]}: {_explain(failure)}")
        else:
            # The time ran out before this member was tried, so it may well be able to serve.
            waiting = True
    detail = f"{timeout:.3g} s ({'; '.join(causes) or 'no answer yet'})"
    if overloaded:
        return errors.OverloadedError(f"refused for {detail}")
    if waiting:
        return errors.DeadlineExceededError(f"timed out after {detail}")
    return errors.UnavailableError(f"no member could serve the call in {detail}")


def _explain(failure: Failure) -> str:
    if failure.code == StatusCode.UNIMPLEMENTED:
        return "it does not serve this call; is it a client port, and is its release new enough?"
    return failure.details or failure.code.name

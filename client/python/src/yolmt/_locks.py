"""Every call of LockService, written once for both clients."""

import contextlib
import math
import os
import socket

from google.protobuf.message import Message

from yolmt import _clock
from yolmt._arguments import checked_bytes, checked_number, checked_text, ttl_ms
from yolmt._caller import Caller
from yolmt._errors import NO_ANSWER, DeadlineExceededError, Error, ProtocolError
from yolmt._failover import backoff
from yolmt._resuming import ResumingStream
from yolmt._types import AcquireResult, LockGrant
from yolmt.v1 import lock_pb2 as pb

DEFAULT_TTL_SECONDS = 10.0

# An owner trusts its grant for this share of the TTL. The rest is its time to stop, and covers
# clocks that run at different rates.
TRUSTED_SHARE = 0.9

# A grant that arrives with more than this share of its TTL used is renewed before it is returned.
_FRESH_SHARE = 0.5

# For each call that frees a grant which nobody wants. If it fails, the grant expires.
CLEAN_UP_SECONDS = 1.0

# A grant can still be made after its call was cancelled, until the news reaches the lock's home.
_LATE_GRANT_SECONDS = 0.1


class Locks:
    def __init__(self, caller: Caller) -> None:
        self.caller = caller

    async def acquire(
        self,
        name: str,
        ttl: float,
        value: bytes,
        wait: bool,
        holder: str | None,
        timeout: float | None,
    ) -> tuple[AcquireResult, float]:
        """Also returns a time, by `_clock`, before which the caller's TTL cannot have begun."""
        request = pb.AcquireLockRequest(
            lock=checked_text("lock's name", name),
            holder=_new_holder() if holder is None else checked_text("holder", holder),
            ttl_ms=ttl_ms(ttl),
            value=checked_bytes("value", value),
            wait=wait,
        )
        timeout = math.inf if wait and timeout is None else self.caller.timeout(timeout)
        try:
            return await self._contend(request, timeout)
        except BaseException as error:
            gave_up = isinstance(error, NO_ANSWER) or not isinstance(error, Error | GeneratorExit)
            # A holder of the caller's choice may be relying on a grant from an earlier call.
            if gave_up and holder is None:
                await self.caller.transport.shield(self._withdraw(name, request.holder))
            if wait and isinstance(error, DeadlineExceededError):
                message = f"the lock {name!r} was not granted within {timeout:.3g} s"
                raise DeadlineExceededError(message) from error
            raise

    async def renew(self, name: str, token: int, timeout: float | None) -> bool:
        request = pb.RenewLockRequest(
            lock=checked_text("lock's name", name), token=checked_number("token", token)
        )
        return (await self.caller.call("RenewLock", request, pb.RenewLockResponse, timeout)).held

    async def release(self, name: str, token: int, timeout: float | None) -> None:
        request = pb.ReleaseLockRequest(
            lock=checked_text("lock's name", name), token=checked_number("token", token)
        )
        await self.caller.call("ReleaseLock", request, pb.ReleaseLockResponse, timeout)

    async def get(self, name: str, timeout: float | None) -> LockGrant | None:
        request = pb.GetLockRequest(lock=checked_text("lock's name", name))
        return _grant(await self.caller.call("GetLock", request, pb.GetLockResponse, timeout))

    def watch(self, name: str) -> ResumingStream[LockGrant | None]:
        return ResumingStream(self.caller, _LockCursor(name))

    async def _contend(
        self, request: pb.AcquireLockRequest, timeout: float
    ) -> tuple[AcquireResult, float]:
        deadline = _clock.now() + timeout

        def left() -> float:
            if (seconds := deadline - _clock.now()) <= 0:
                raise DeadlineExceededError(f"timed out after {timeout:.3g} s")
            return seconds

        attempts = 0
        while True:
            attempts += 1
            sent_at = _clock.now()
            # A second call would queue a second time, so a wait is not hedged.
            response = await self.caller.call(
                "AcquireLock", request, pb.AcquireLockResponse, left(), hedge=not request.wait
            )
            if response.acquired or not request.wait:
                grant = _grant(response)
                if grant is None:
                    raise ProtocolError("the member's answer holds no grant")
                result = AcquireResult(acquired=response.acquired, grant=grant)
                fresh = not request.wait and _clock.now() < sent_at + grant.ttl * _FRESH_SHARE
                if fresh or not result:
                    return result, sent_at
                sent_at = _clock.now()
                held = await self.renew(request.lock, grant.token, left())
                if held and _clock.now() < sent_at + grant.ttl * TRUSTED_SHARE:
                    return result, sent_at
            await self.caller.transport.mailbox().take(min(backoff(attempts), left()))

    async def _withdraw(self, name: str, holder: str) -> None:
        """Frees a grant that was made just as its contender gave up."""
        with contextlib.suppress(Error):
            for pause in (0, _LATE_GRANT_SECONDS):
                await self.caller.transport.mailbox().take(pause)
                grant = await self.get(name, CLEAN_UP_SECONDS)
                if grant is not None and grant.holder == holder:
                    await self.release(name, grant.token, CLEAN_UP_SECONDS)
                    return


class _LockCursor:
    """Drops the current grant that a second member begins with, if it has been shown."""

    method = "WatchLock"
    what = "watch"
    endless = True
    sequel = None

    def __init__(self, name: str) -> None:
        self.request = pb.WatchLockRequest(lock=checked_text("lock's name", name))
        self._shown: list[LockGrant | None] = []

    def advance(self, response: Message) -> list[LockGrant | None]:
        assert isinstance(response, pb.WatchLockResponse)
        before, self._shown = self._shown, [_grant(response)]
        return [] if self._shown == before else self._shown


def _new_holder() -> str:
    """Unique, and tells an operator where the holder runs. It stays within 256 bytes."""
    host = socket.gethostname().encode("ascii", "replace").decode()[:200]
    return f"{host}/{os.getpid()}/{os.urandom(12).hex()}"


def _grant(
    response: pb.AcquireLockResponse | pb.GetLockResponse | pb.WatchLockResponse,
) -> LockGrant | None:
    if not response.HasField("grant"):
        return None
    grant = response.grant
    return LockGrant(
        lock=grant.lock,
        holder=grant.holder,
        token=grant.token,
        value=grant.value,
        ttl=grant.ttl_ms / 1000,
    )

"""Keeps a grant renewed and notices its loss, written once for both clients."""

import contextlib
import inspect
import math
import threading
from collections.abc import Callable

from yolmt import _clock
from yolmt._errors import Error, LockHeldError, LockLostError
from yolmt._locks import CLEAN_UP_SECONDS, TRUSTED_SHARE, Locks
from yolmt._transport import Mailbox
from yolmt._types import LockGrant

# The share of the TTL between one renewal and the next.
_RENEWAL_SHARE = 1 / 3


class Lease:
    """A grant from its acquisition until it is lost or released. Both are final.

    Whoever asks whether it is held reads the clock, so the answer is right even when the renewing
    thread or task has had no chance to run.
    """

    def __init__(self, locks: Locks, grant: LockGrant, renewed_at: float) -> None:
        self.grant = grant
        self._locks = locks
        # Guards the fields below. Nothing waits while holding it. Signal handlers may re-enter it.
        self._mutex = threading.RLock()
        self._renewed_at = renewed_at
        self._loss: str | None = None
        self._released = False
        self._sleepers: list[Mailbox[bool]] = []

    @classmethod
    async def acquire(
        cls,
        locks: Locks,
        name: str,
        ttl: float,
        value: bytes,
        wait: bool,
        on_lost: Callable[[], object] | None,
        timeout: float | None,
    ) -> "Lease":
        if on_lost is not None and (not callable(on_lost) or inspect.iscoroutinefunction(on_lost)):
            raise TypeError("on_lost must be a plain function, which is called and not awaited")
        result, renewed_at = await locks.acquire(name, ttl, value, wait, None, timeout)
        if not result:
            error = LockHeldError(f"the lock {name!r} is held by {result.grant.holder!r}")
            error.grant = result.grant
            raise error
        lease = cls(locks, result.grant, renewed_at)
        locks.caller.transport.spawn("yolmt-lock", lease._keep(on_lost))
        return lease

    def seconds_left(self) -> float:
        """How long the owner may still trust the grant, if no renewal succeeds. 0 once it ends."""
        with self._mutex:
            trusted = self.grant.ttl * TRUSTED_SHARE
            left = self._renewed_at + trusted - _clock.now()
            if left <= 0:
                self._lose(f"no renewal succeeded for {trusted:.3g} s")
            return 0.0 if self._loss or self._released else left

    def raise_if_lost(self) -> None:
        if self._loss:
            raise LockLostError(f"the lock {self.grant.lock!r} was lost: {self._loss}")

    async def wait_for_end(self, timeout: float) -> bool:
        """Whether the lease has ended within the time-out."""
        if math.isnan(timeout):
            raise ValueError("a time-out must be a number of seconds, not nan")
        deadline = _clock.now() + timeout
        mailbox: Mailbox[bool] = self._locks.caller.transport.mailbox()
        with self._mutex:
            self._sleepers.append(mailbox)
        try:
            while left := self.seconds_left():
                if (patience := deadline - _clock.now()) <= 0:
                    return False
                await mailbox.take(min(left, patience))
            return True
        finally:
            with self._mutex:
                self._sleepers.remove(mailbox)

    async def release(self) -> None:
        """Never fails: a grant that cannot be released expires."""
        with self._mutex:
            left = self.seconds_left()
            self._released = True
            self._wake_sleepers()
        timeout = min(max(left, CLEAN_UP_SECONDS), self._locks.caller.settings.timeout)
        await self._locks.caller.transport.shield(self._give_back(timeout))

    async def _give_back(self, timeout: float) -> None:
        with contextlib.suppress(Error):
            await self._locks.release(self.grant.lock, self.grant.token, timeout)

    async def _keep(self, on_lost: Callable[[], object] | None) -> None:
        interval = self.grant.ttl * _RENEWAL_SHARE
        while not await self.wait_for_end(self._renewed_at + interval - _clock.now()):
            await self._renew()
        if self._loss and on_lost is not None:
            on_lost()

    async def _renew(self) -> None:
        sent_at = _clock.now()
        if not (left := self.seconds_left()):
            return
        try:
            held = await self._locks.renew(self.grant.lock, self.grant.token, left)
        except Error as error:
            self._lose(f"it could not be renewed: {error}")
            return
        with self._mutex:
            if not held:
                self._lose("it has expired, or another client has released it")
            elif self.seconds_left():
                self._renewed_at = sent_at

    def _lose(self, cause: str) -> None:
        with self._mutex:
            if not self._loss and not self._released:
                self._loss = cause
                self._wake_sleepers()

    def _wake_sleepers(self) -> None:
        for mailbox in self._sleepers:
            mailbox.put(True)

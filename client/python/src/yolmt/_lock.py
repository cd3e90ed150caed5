"""What the owner of a lock sees of it."""

import math

from yolmt._blocking_transport import run
from yolmt._errors import LockLostError
from yolmt._lease import Lease
from yolmt._types import LockGrant
from yolmt._warnings import warn


class _Lock:
    def __init__(self, lease: Lease) -> None:
        self._lease = lease

    @property
    def grant(self) -> LockGrant:
        """The grant, as others see it."""
        return self._lease.grant

    @property
    def token(self) -> int:
        """The fencing token. Pass it to whatever the lock protects."""
        return self._lease.grant.token

    @property
    def held(self) -> bool:
        """False for good once the lock is lost or released. It asks no member.

        The lock counts as lost when 90% of the TTL has passed since the last successful renewal
        was first sent.
        """
        return self._lease.seconds_left() > 0

    def __bool__(self) -> bool:
        warn("a lock is true even after it is lost: test `.held`, or `is not None`")
        return True

    def check(self) -> None:
        """Raises `LockLostError`, with the cause, unless the lock is held."""
        if not self.held:
            self._lease.raise_if_lost()
            raise LockLostError(f"the lock {self.grant.lock!r} has been released")


class Lock(_Lock):
    """A lock that renews itself. Get one from `with client.lock(name)`."""

    def wait_lost(self, *, timeout: float = math.inf) -> bool:
        """Waits until the lock is no longer held. False if it still is at the time-out."""
        return run(self._lease.wait_for_end(timeout))


class AsyncLock(_Lock):
    """A lock that renews itself. Get one from `async with client.lock(name)`."""

    async def wait_lost(self, *, timeout: float = math.inf) -> bool:
        """Waits until the lock is no longer held. False if it still is at the time-out."""
        return await self._lease.wait_for_end(timeout)

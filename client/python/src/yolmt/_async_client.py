"""The asyncio client. It mirrors the blocking one, method for method."""

import math
from collections.abc import AsyncIterator, Iterable

from yolmt._async_transport import AsyncTransport
from yolmt._core import Core, Proposals, decided
from yolmt._errors import ClosedError
from yolmt._settings import DEFAULT_ENDPOINTS, DEFAULT_TIMEOUT_SECONDS, Settings, Tls
from yolmt._types import Decision, Outcome, Status, WatchBatch
from yolmt._watch import WatchCore


class AsyncClient:
    """`Client` for asyncio, with the same arguments, methods and errors.

    It belongs to the event loop of its first call. Cancelling a task cancels its call, though a
    proposal that has reached a member may still be decided.
    """

    def __init__(
        self,
        endpoints: str | Iterable[str] = DEFAULT_ENDPOINTS,
        *,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
        tls: Tls | None = None,
        token: str | None = None,
    ) -> None:
        settings = Settings(endpoints, timeout, tls, token)
        self._transport = AsyncTransport(settings)
        self._core = Core(settings, self._transport)

    async def propose(
        self, instance: str, value: bytes, *, timeout: float | None = None
    ) -> Outcome:
        """Offers a value of up to 1 MiB, and returns the instance's decision."""
        return decided(await self._core.propose(instance, value, False, timeout))

    async def propose_detached(
        self, instance: str, value: bytes, *, timeout: float | None = None
    ) -> Outcome | None:
        """Returns once one member has the proposal on disk, with the decision if there is one yet.

        That member carries the proposal on, also across its own restarts.
        """
        return await self._core.propose(instance, value, True, timeout)

    async def propose_batch(
        self, proposals: Proposals, *, timeout: float | None = None
    ) -> list[Outcome]:
        """Runs up to 1,024 proposals, of 4 MiB in all, and returns their outcomes in order.

        `proposals` is a mapping or pairs. It is not a transaction: after an error, some may have
        been decided.
        """
        outcomes = await self._core.propose_batch(proposals, False, timeout)
        return [decided(outcome) for outcome in outcomes]

    async def propose_batch_detached(
        self, proposals: Proposals, *, timeout: float | None = None
    ) -> list[Outcome | None]:
        """`propose_detached` for a batch."""
        return await self._core.propose_batch(proposals, True, timeout)

    async def await_decision(self, instance: str, *, timeout: float | None = None) -> bytes:
        """Waits for the instance's value until the time-out, even if nothing is proposed yet."""
        return await self._core.await_decision(instance, timeout)

    async def get(self, instance: str, *, timeout: float | None = None) -> bytes | None:
        """Reads the instance's value without proposing. It is `None` if undecided, and may be b"".

        Linearizable: once any client has seen a decision, this never returns `None`.
        """
        return await self._core.get(instance, timeout)

    def watch(self, prefix: str = "", *, resume_token: bytes = b"") -> "AsyncWatch":
        """Follows every decision under a prefix: those that exist, then new ones.

        With the token of a batch from an earlier watch of that prefix, it goes on after that batch.
        """
        return AsyncWatch(WatchCore(self._core, prefix, resume_token))

    async def list_decisions(
        self, prefix: str = "", *, timeout: float | None = None
    ) -> AsyncIterator[Decision]:
        """Lists the decisions under a prefix, in byte order of their names.

        Pages are fetched as they are needed, each within the time-out. A page holds what one member
        has, which may lack the newest decisions.
        """
        token = ""
        while True:
            decisions, token = await self._core.decisions_page(prefix, token, timeout)
            for decision in decisions:
                yield decision
            if not token:
                return

    async def retire(self, prefix: str, *, timeout: float | None = None) -> None:
        """Closes every name under a prefix for ever and frees its space. Needs the admin role."""
        await self._core.retire(prefix, timeout)

    async def list_retirements(self, *, timeout: float | None = None) -> AsyncIterator[str]:
        """Lists the retired prefixes in byte order, without those that a shorter one covers."""
        token = ""
        while True:
            prefixes, token = await self._core.retirements_page(token, timeout)
            for prefix in prefixes:
                yield prefix
            if not token:
                return

    async def status(self, *, timeout: float | None = None) -> Status:
        """One member's view of the cluster. To choose the member, use a client of one endpoint."""
        return await self._core.status(timeout)

    async def close(self) -> None:
        """Closes the connections. Calls and watches that are under way raise `ClosedError`."""
        await self._transport.close()

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()


class AsyncWatch:
    """The batches of decisions under a prefix. Get one from `AsyncClient.watch`.

    When its member fails, hangs or loses its majority, the watch moves to another. It may then
    repeat decisions, even all of them, but it never skips one. Iteration ends when it is closed.
    """

    def __init__(self, core: WatchCore) -> None:
        self._core = core

    async def next_batch(self, *, timeout: float = math.inf) -> WatchBatch:
        """Waits for the next batch. After an error, the next call goes on with nothing lost.

        The client's time-out limits only each search for a member. Raises `RetiredError` once the
        whole prefix is retired.
        """
        return await self._core.next_batch(timeout)

    async def close(self) -> None:
        """Ends the watch, also while its reader is waiting."""
        self._core.close()

    def __aiter__(self) -> "AsyncWatch":
        return self

    async def __anext__(self) -> WatchBatch:
        try:
            return await self.next_batch()
        except ClosedError:
            if self._core.closed:
                raise StopAsyncIteration from None
            raise

    async def __aenter__(self) -> "AsyncWatch":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

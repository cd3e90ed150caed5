"""The asyncio client. It mirrors the blocking one, method for method."""

from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager

from yolmt._async_streams import AsyncKeyWatch, AsyncLockWatch, AsyncLogReader, AsyncWatch
from yolmt._async_transport import AsyncTransport
from yolmt._caller import Caller
from yolmt._credentials import FilePath, Tls
from yolmt._decisions import Decisions, Proposals, all_decided, decided
from yolmt._keys import Keys
from yolmt._lease import Lease
from yolmt._lock import AsyncLock
from yolmt._locks import DEFAULT_TTL_SECONDS, Locks
from yolmt._logs import Logs
from yolmt._settings import DEFAULT_ENDPOINTS, DEFAULT_TIMEOUT_SECONDS, Settings
from yolmt._types import (
    AcquireResult,
    AppendResult,
    Decision,
    KeyEntry,
    KeyResult,
    LockGrant,
    LogBounds,
    Outcome,
    Status,
)


class AsyncClient:
    """`Client` for asyncio, with the same arguments, methods and errors.

    It belongs to the event loop of its first call. Cancelling a task cancels its call, though a
    proposal or a write that has reached a member may still take effect.
    """

    def __init__(
        self,
        endpoints: str | Iterable[str] = DEFAULT_ENDPOINTS,
        *,
        timeout: float | None = DEFAULT_TIMEOUT_SECONDS,
        tls: Tls | None = None,
        token: str | None = None,
        token_file: FilePath | None = None,
    ) -> None:
        settings = Settings(endpoints, timeout, tls, token, token_file)
        self._transport = AsyncTransport()
        caller = Caller(settings, self._transport)
        self._connections = caller.connections
        self._decisions = Decisions(caller)
        self._keys = Keys(caller)
        self._locks = Locks(caller)
        self._logs = Logs(caller)

    async def propose(
        self, instance: str, value: bytes, *, timeout: float | None = None
    ) -> Outcome:
        """Offers a value of up to 1 MiB, and returns the instance's decision."""
        return decided(await self._decisions.propose(instance, value, False, timeout))

    async def propose_detached(
        self, instance: str, value: bytes, *, timeout: float | None = None
    ) -> Outcome | None:
        """Returns once one member has the proposal on disk, with the decision if there is one yet.

        That member carries the proposal on, also across its own restarts.
        """
        return await self._decisions.propose(instance, value, True, timeout)

    async def propose_batch(
        self, proposals: Proposals, *, timeout: float | None = None
    ) -> list[Outcome]:
        """Runs up to 1,024 proposals, of 4 MiB in all, and returns their outcomes in order.

        `proposals` is a mapping or pairs. It is not a transaction: after an error, some may have
        been decided.
        """
        outcomes = await self._decisions.propose_batch(proposals, False, timeout)
        return all_decided(outcomes)

    async def propose_batch_detached(
        self, proposals: Proposals, *, timeout: float | None = None
    ) -> list[Outcome | None]:
        """`propose_detached` for a batch."""
        return await self._decisions.propose_batch(proposals, True, timeout)

    async def await_decision(self, instance: str, *, timeout: float | None = None) -> bytes:
        """Waits for the instance's value until the time-out, even if nothing is proposed yet."""
        return await self._decisions.await_decision(instance, timeout)

    async def get(self, instance: str, *, timeout: float | None = None) -> bytes | None:
        """Reads the instance's value without proposing. It is `None` if undecided, and may be b"".

        Linearizable: once any client has seen a decision, this never returns `None`.
        """
        return await self._decisions.get(instance, timeout)

    def watch(self, prefix: str = "", *, resume_token: bytes = b"") -> AsyncWatch:
        """Follows every decision under a prefix: those that exist, then new ones.

        With the token of a batch from an earlier watch of that prefix, it goes on after that batch.
        """
        return AsyncWatch(self._decisions.watch(prefix, resume_token))

    async def list_decisions(
        self, prefix: str = "", *, timeout: float | None = None
    ) -> AsyncIterator[Decision]:
        """Lists the decisions under a prefix, in byte order of their names.

        Pages are fetched as they are needed, each within the time-out. A page holds what one member
        has, which may lack the newest decisions. It is one that reaches a majority, if any does.
        """
        listing = self._decisions.decisions(prefix, timeout)
        while listing.has_more:
            for decision in await listing.next_page():
                yield decision

    async def get_key(self, key: str, *, timeout: float | None = None) -> KeyEntry | None:
        """Reads a key, which is `None` if it does not exist. Linearizable."""
        return await self._keys.get(key, timeout)

    async def put_key(
        self,
        key: str,
        value: bytes,
        *,
        expected_revision: int | None = None,
        ttl: float | None = None,
        fencing_token: int | None = None,
        timeout: float | None = None,
    ) -> KeyResult:
        """Sets a key to a value of up to 1 MiB. The result is true only if it was applied.

        It is applied at most once. Without an answer in 10 s, or in the time-out if that is
        shorter, it raises `OutcomeUnknownError`.

        Args:
            expected_revision: Writes only if this is the key's revision. 0 means that the key must
                not exist.
            ttl: Deletes the key if it is not written again for this many seconds.
            fencing_token: A lock's token. The key refuses one below the highest it has accepted.
        """
        return await self._keys.put(key, value, expected_revision, ttl, fencing_token, timeout)

    async def delete_key(
        self,
        key: str,
        *,
        expected_revision: int | None = None,
        fencing_token: int | None = None,
        timeout: float | None = None,
    ) -> KeyResult:
        """Deletes a key. The conditions, the result and the retries are those of `put_key`."""
        return await self._keys.delete(key, expected_revision, fencing_token, timeout)

    async def list_keys(
        self, prefix: str = "", *, timeout: float | None = None
    ) -> AsyncIterator[KeyEntry]:
        """Lists the keys under a prefix, in byte order. It is not a snapshot.

        Pages are fetched as they are needed, each within the time-out. A page holds what one member
        has, which may lack the newest writes.
        """
        listing = self._keys.entries(prefix, timeout)
        while listing.has_more:
            for entry in await listing.next_page():
                yield entry

    def watch_key(self, key: str, *, resume_token: bytes = b"") -> AsyncKeyWatch:
        """Follows one key: its current entry if it exists, then its changes."""
        return AsyncKeyWatch(self._keys.watch_key(key, resume_token))

    def watch_keys(self, prefix: str = "", *, resume_token: bytes = b"") -> AsyncKeyWatch:
        """Follows the keys under a prefix: their current entries, then their changes.

        With the token of a batch from an earlier watch of that prefix, it goes on after that batch.
        """
        return AsyncKeyWatch(self._keys.watch_prefix(prefix, resume_token))

    @asynccontextmanager
    async def lock(
        self,
        name: str,
        *,
        ttl: float = DEFAULT_TTL_SECONDS,
        value: bytes = b"",
        wait: bool = True,
        on_lost: Callable[[], object] | None = None,
        timeout: float | None = None,
    ) -> AsyncIterator[AsyncLock]:
        """Holds a lock for the length of an `async with` block, and renews it in a task.

        If the lock was lost meanwhile, leaving the block raises `LockLostError`.

        Args:
            ttl: Seconds that the lock outlasts its last renewal. At least 0.5.
            value: Up to 4 KiB for others to read, such as the leader's address.
            wait: Whether to wait for the lock. If not, a held lock raises `LockHeldError`.
            on_lost: Called once if the lock is lost, in that task. It is not awaited.
            timeout: Seconds to get the lock. By default a wait has no limit.
        """
        lease = await Lease.acquire(self._locks, name, ttl, value, wait, on_lost, timeout)
        try:
            yield AsyncLock(lease)
        finally:
            await lease.release()
        lease.raise_if_lost()

    async def acquire_lock(
        self,
        name: str,
        *,
        ttl: float = DEFAULT_TTL_SECONDS,
        value: bytes = b"",
        wait: bool = True,
        holder: str | None = None,
        timeout: float | None = None,
    ) -> AcquireResult:
        """Takes a lock that the caller must renew and release. Most programs want `lock` instead.

        `holder` must be unique to the contender, and is made up by default. A holder that asks
        again gets its own grant, renewed. The other arguments are those of `lock`.
        """
        result, _ = await self._locks.acquire(name, ttl, value, wait, holder, timeout)
        return result

    async def renew_lock(self, name: str, token: int, *, timeout: float | None = None) -> bool:
        """Keeps a grant for another TTL from the start of this call. False if it is gone."""
        return await self._locks.renew(name, token, timeout)

    async def release_lock(self, name: str, token: int, *, timeout: float | None = None) -> None:
        """Frees a lock. A token that is not the current one changes nothing."""
        await self._locks.release(name, token, timeout)

    async def get_lock(self, name: str, *, timeout: float | None = None) -> LockGrant | None:
        """Reads a lock's grant, which is `None` if the lock is free. Linearizable."""
        return await self._locks.get(name, timeout)

    def watch_lock(self, name: str) -> AsyncLockWatch:
        """Follows a lock: its current grant, then each change of holder."""
        return AsyncLockWatch(self._locks.watch(name))

    async def append_log(
        self,
        log: str,
        entries: Iterable[bytes],
        *,
        expected_offset: int | None = None,
        fencing_token: int | None = None,
        timeout: float | None = None,
    ) -> AppendResult:
        """Appends 1 to 1,024 entries, of 1 MiB in all, next to each other or not at all.

        With `expected_offset`, it appends only if the first entry gets that offset. The fencing
        token and the retries are those of `put_key`. The result is true only if it was applied.
        """
        return await self._logs.append(log, entries, expected_offset, fencing_token, timeout)

    def read_log(self, log: str, offset: int = 0, *, follow: bool = False) -> AsyncLogReader:
        """Reads from an offset on, at least all that was appended before the first read.

        With `follow`, it goes on with new entries instead of ending.
        """
        return AsyncLogReader(self._logs.read(log, offset, follow))

    async def get_log(self, log: str, *, timeout: float | None = None) -> LogBounds:
        """Reads a log's first and next offset. Linearizable."""
        return await self._logs.get(log, timeout)

    async def trim_log(self, log: str, before_offset: int, *, timeout: float | None = None) -> None:
        """Frees the entries before an offset, which may not lie past the log's end."""
        await self._logs.trim(log, before_offset, timeout)

    async def retire(self, prefix: str, *, timeout: float | None = None) -> None:
        """Closes every name under a prefix for ever and frees its space. Needs the admin role."""
        await self._decisions.retire(prefix, timeout)

    async def list_retirements(self, *, timeout: float | None = None) -> AsyncIterator[str]:
        """Lists the retired prefixes in byte order, without those that a shorter one covers."""
        listing = self._decisions.retirements(timeout)
        while listing.has_more:
            for prefix in await listing.next_page():
                yield prefix

    async def status(self, *, timeout: float | None = None) -> Status:
        """One member's view of the cluster. To choose the member, use a client of one endpoint."""
        return await self._decisions.status(timeout)

    async def close(self) -> None:
        """Closes the connections. Calls and watches that are under way raise `ClosedError`."""
        self._connections.close()
        await self._transport.wait_closed()

    async def __aenter__(self) -> "AsyncClient":
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

"""The watches and the log reader of the blocking client."""

import math
from typing import Generic, TypeVar

from yolmt._blocking_transport import run
from yolmt._errors import ClosedError
from yolmt._resuming import EndOfStreamError, ResumingStream, T
from yolmt._types import KeyBatch, LockGrant, LogEntry, WatchBatch

SelfT = TypeVar("SelfT")


class _Stream(Generic[T]):
    def __init__(self, stream: ResumingStream[T]) -> None:
        self._stream = stream

    def close(self) -> None:
        """Ends the stream, also while its reader is waiting."""
        self._stream.close()

    def __iter__(self: SelfT) -> SelfT:
        return self

    def __next__(self) -> T:
        try:
            return run(self._stream.next(math.inf))
        except EndOfStreamError:
            raise StopIteration from None
        except ClosedError:
            if self._stream.closed:
                raise StopIteration from None
            raise

    def __enter__(self: SelfT) -> SelfT:
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close()


class Watch(_Stream[WatchBatch]):
    """The batches of decisions under a prefix. Get one from `Client.watch`.

    When its member fails, hangs or loses its majority, the watch moves to another. It may then
    repeat decisions, even all of them, but it never skips one. Iteration ends when it is closed.
    """

    def next_batch(self, *, timeout: float = math.inf) -> WatchBatch:
        """Waits for the next batch. After an error, the next call goes on with nothing lost.

        The client's time-out limits only each search for a member. Raises `RetiredError` once the
        whole prefix is retired.
        """
        return run(self._stream.next(timeout))


class KeyWatch(_Stream[KeyBatch]):
    """The batches of changes to keys. Get one from `Client.watch_key` or `watch_keys`.

    It may skip revisions, but always comes to each key's newest. It moves between members as
    `Watch` does. A watch of a prefix may then repeat a revision, or show an older one first.
    """

    def next_batch(self, *, timeout: float = math.inf) -> KeyBatch:
        """Waits for the next batch. After an error, the next call goes on with nothing lost."""
        return run(self._stream.next(timeout))


class LockWatch(_Stream[LockGrant | None]):
    """A lock's grants, and `None` when it is free. Get one from `Client.watch_lock`.

    It may skip grants, but never goes back to an older one, also when it moves to another member.
    """

    def next_grant(self, *, timeout: float = math.inf) -> LockGrant | None:
        """Returns the current grant at first, and then waits for the holder to change."""
        return run(self._stream.next(timeout))


class LogReader(_Stream[LogEntry]):
    """A log's entries in order. Get one from `Client.read_log`.

    It neither repeats nor skips an entry, also when it moves to another member.
    """

    def next_entry(self, *, timeout: float = math.inf) -> LogEntry | None:
        """Waits for the next entry. It is `None` at the end, unless the reader follows the log.

        After an error, the next call goes on with nothing lost. Raises `OutOfRangeError` if the
        entry has been trimmed.
        """
        try:
            return run(self._stream.next(timeout))
        except EndOfStreamError:
            return None

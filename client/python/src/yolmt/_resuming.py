"""A stream that moves to another member when its own fails, written once for both clients."""

import copy
import time
from collections import deque
from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

from google.protobuf.empty_pb2 import Empty
from google.protobuf.message import Message

from yolmt import _fork
from yolmt._caller import Caller
from yolmt._errors import (
    ClosedError,
    DeadlineExceededError,
    DifferentClusterError,
    Error,
    ProtocolError,
)
from yolmt._failover import backoff, first_answer, raise_if_final
from yolmt._settings import checked_timeout
from yolmt._transport import (
    CANCELLED,
    STREAM_ENDED,
    Deliver,
    Failure,
    Interrupted,
    Mailbox,
    Reply,
    Stream,
)

T = TypeVar("T")
T_co = TypeVar("T_co", covariant=True)

# A stream that has lasted this long is not part of a series of failures.
_STEADY_SECONDS = 5.0

# How long a watch looks for a member with a majority. Then it takes any, and so outlasts an outage.
_SEARCH_SECONDS = 5.0

# Stands in for a response when a stream that should end has ended.
_END = Empty()


class EndOfStreamError(Exception):
    """The stream has given its last item."""


class Cursor(Protocol[T_co]):
    """How far one kind of stream has come."""

    method: str
    what: str
    """The stream's name in an error."""
    endless: bool
    """Whether a member that ends the stream of `request` has failed."""

    @property
    def request(self) -> Message:
        """Asks for what follows the responses so far. A sound member responds or ends at once."""

    @property
    def sequel(self) -> Message | None:
        """Asks the same member for an endless stream, which may be silent, once the first ends."""

    def advance(self, response: Message) -> Sequence[T_co]:
        """Moves past a response, and returns its items."""


class ResumingStream(Generic[T]):
    """Keeps one response's items until they are read, so no error or cancellation loses one."""

    def __init__(self, caller: Caller, cursor: Cursor[T]) -> None:
        self._caller = caller
        self._cursor = cursor
        self._items: deque[T] = deque()
        self._endpoint: int | None = None
        self._stream: Stream | None = None
        self._in_sequel = False
        self._opened_at = 0.0
        self._failures = 0
        self._mailbox: Mailbox[Reply] = caller.transport.mailbox()
        self._reading = False
        self._busy = False
        self._ended = False
        self.closed = False

    async def next(self, timeout: float) -> T:
        _fork.check()
        if self._busy:
            raise RuntimeError(f"a {self._cursor.what} has only one reader at a time")
        self._busy = True
        try:
            deadline = time.monotonic() + checked_timeout(timeout)
            self._check_open()
            while not self._items:
                if self._ended:
                    raise EndOfStreamError
                self._advance(await self._next_response(deadline, timeout))
            return self._items.popleft()
        except Error as error:
            self._check_open()
            if isinstance(error, DifferentClusterError):
                self._choose_next_member()
            raise
        finally:
            self._busy = False

    def close(self) -> None:
        if not self.closed and not _fork.is_grpc_broken():
            self.closed = True
            self._drop_stream()
            self._mailbox.put(CANCELLED)

    def _advance(self, response: Message) -> None:
        if response is _END:
            self._drop_stream()
            if (sequel := self._cursor.sequel) is None:
                self._ended = True
            else:
                self._in_sequel = True
                connections, method = self._caller.connections, self._cursor.method
                self._adopt(connections.stream(self._member(), method, sequel))
            return
        try:
            self._items.extend(self._cursor.advance(response))
        except ProtocolError:
            self._drop_stream()
            self._choose_next_member()
            raise

    async def _next_response(self, deadline: float, timeout: float) -> Message:
        while (left := deadline - time.monotonic()) > 0:
            self._check_open()
            stream = self._stream
            if stream is None:
                return await self._open(min(left, self._caller.settings.timeout))
            if not self._reading:
                self._reading = True
                self._read(stream, self._mailbox.put)
            reply = await self._mailbox.take(left)
            if reply is None:
                continue
            self._reading = False
            if not isinstance(reply, Failure):
                return reply
            self._stream = None
            self._check_open()
            raise_if_final(self._cursor.method, reply)
            # A member that is cut off would take the stream again, and again have nothing to say.
            self._choose_next_member()
            steady = time.monotonic() - self._opened_at > _STEADY_SECONDS
            self._failures = 1 if steady or isinstance(reply, Interrupted) else self._failures + 1
            await self._mailbox.take(min(backoff(self._failures), deadline - time.monotonic()))
        raise DeadlineExceededError(f"the {self._cursor.what} had nothing new for {timeout:.3g} s")

    async def _open(self, timeout: float) -> Message:
        caller, method = self._caller, self._cursor.method
        limit = await caller.prepare(timeout)
        # gRPC may encode the request later, when the cursor has already changed its own.
        request = copy.copy(self._cursor.request)
        self._in_sequel = False

        def start(endpoint: int, _: float, deliver: Deliver) -> Stream:
            self._check_open()
            allow_stale = limit.used() > min(_SEARCH_SECONDS, timeout / 2)
            stream = caller.connections.stream(endpoint, method, request, allow_stale=allow_stale)
            self._read(stream, deliver)
            return stream

        self._endpoint, stream, response = await first_answer(
            caller.transport, caller.settings.endpoints, self._member(), limit, method, start
        )
        self._adopt(stream)
        return response

    def _adopt(self, stream: Stream) -> None:
        self._stream, self._opened_at = stream, time.monotonic()
        if self.closed:
            self._drop_stream()
        self._check_open()

    def _read(self, stream: Stream, deliver: Deliver) -> None:
        if self._cursor.endless or self._in_sequel:
            stream.read(deliver)
        else:
            stream.read(lambda reply: deliver(_END if reply is STREAM_ENDED else reply))

    def _drop_stream(self) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            stream.cancel()

    def _member(self) -> int:
        return self._caller.preferred if self._endpoint is None else self._endpoint

    def _choose_next_member(self) -> None:
        self._endpoint = (self._member() + 1) % len(self._caller.settings.endpoints)

    def _check_open(self) -> None:
        if self.closed:
            raise ClosedError(f"the {self._cursor.what} is closed") from None

"""The transport of the blocking client."""

import contextlib
import queue
import threading
from collections.abc import Callable, Coroutine
from typing import Any, Generic, TypeVar, cast

import grpc
from google.protobuf.message import Message

from yolmt._transport import (
    CANCELLED,
    STREAM_ENDED,
    Call,
    Channel,
    ChannelStream,
    Failure,
    Mailbox,
    Metadata,
    Options,
    Receive,
    headers_of,
    methods_of,
)

T = TypeVar("T")

# Far below threading.TIMEOUT_MAX on every platform.
_LONGEST_WAIT_SECONDS = 3600.0


def run(coroutine: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine that waits only in this transport, and so never suspends."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        return cast(T, finished.value)
    raise AssertionError("a blocking call was suspended")


class BlockingTransport:
    """Replies are delivered on gRPC's threads."""

    polls_while_idle = False

    def mailbox(self) -> Mailbox[T]:
        return _Mailbox()

    def check_caller(self) -> None:
        pass

    def open(
        self, target: str, credentials: grpc.ChannelCredentials | None, options: Options
    ) -> Channel:
        if credentials is None:
            return _Channel(grpc.insecure_channel(target, options))
        return _Channel(grpc.secure_channel(target, credentials, options))

    def call_later(self, seconds: float, action: Callable[[], None]) -> None:
        timer = threading.Timer(seconds, action)
        timer.name, timer.daemon = "yolmt-timer", True
        # From Python 3.12 on, no thread can start while the interpreter exits.
        with contextlib.suppress(RuntimeError):
            timer.start()

    def spawn(self, name: str, work: Coroutine[Any, Any, None]) -> None:
        threading.Thread(target=run, args=[work], name=name, daemon=True).start()

    async def shield(self, work: Coroutine[Any, Any, None]) -> None:
        await work


class _Channel:
    def __init__(self, channel: grpc.Channel) -> None:
        self._channel = channel
        self._methods = methods_of(channel)

    def call(
        self,
        method: str,
        request: Message,
        timeout: float | None,
        metadata: Metadata,
        receive: Receive,
    ) -> Call:
        def finished(future: Any) -> None:
            if future.cancelled():
                receive(CANCELLED, {})
            elif error := future.exception():
                _receive_failure(error, receive)
            else:
                receive(future.result(), headers_of(future.initial_metadata()))

        start = self._methods[method].future
        future: grpc.Future[Message] = start(request, timeout=timeout, metadata=metadata)
        future.add_done_callback(finished)
        return future

    def stream(self, method: str, request: Message, metadata: Metadata) -> ChannelStream:
        return _Stream(self._methods[method](request, metadata=metadata))

    def close(self) -> None:
        self._channel.close()


class _Mailbox(Generic[T]):
    def __init__(self) -> None:
        self._items: queue.SimpleQueue[T] = queue.SimpleQueue()

    def put(self, item: T) -> None:
        self._items.put(item)

    async def take(self, timeout: float) -> T | None:
        try:
            return self._items.get(timeout=min(max(timeout, 0), _LONGEST_WAIT_SECONDS))
        except queue.Empty:
            return None


class _Stream:
    def __init__(self, responses: Any) -> None:
        self._responses = responses

    def read(self, receive: Receive) -> None:
        # gRPC's blocking read takes no time-out, so it gets a thread of its own.
        threading.Thread(target=self._read, args=[receive], name="yolmt-watch", daemon=True).start()

    def cancel(self) -> None:
        self._responses.cancel()

    def _read(self, receive: Receive) -> None:
        try:
            reply = next(self._responses, STREAM_ENDED)
        except grpc.RpcError as error:
            _receive_failure(error, receive)
        except ValueError:  # the channel was closed just before the read began
            receive(CANCELLED, {})
        else:
            receive(reply, headers_of(self._responses.initial_metadata()))


def _receive_failure(error: BaseException, receive: Receive) -> None:
    status = cast(grpc.Call, error)
    failure = Failure(status.code(), status.details() or "")
    receive(failure, headers_of(status.trailing_metadata(), status.initial_metadata()))

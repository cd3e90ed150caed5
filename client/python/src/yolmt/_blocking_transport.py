"""The transport of the blocking client."""

import queue
import threading
from collections.abc import Coroutine
from typing import Any, Generic, TypeVar, cast

import grpc
from google.protobuf.message import Message

from yolmt._errors import ClosedError
from yolmt._settings import Settings
from yolmt._transport import (
    CANCELLED,
    STREAM_ENDED,
    Call,
    Deliver,
    Failure,
    Mailbox,
    Stream,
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

    def __init__(self, settings: Settings) -> None:
        self._metadata = settings.metadata
        self._channels = [
            grpc.secure_channel(target, settings.credentials, settings.options)
            if settings.credentials
            else grpc.insecure_channel(target, settings.options)
            for target in settings.targets
        ]
        self._methods = [methods_of(channel) for channel in self._channels]
        # Keeps a call from starting on a channel that is half closed.
        self._lock = threading.Lock()
        self._closed = False

    def mailbox(self) -> Mailbox[T]:
        return _Mailbox()

    def call(
        self, endpoint: int, method: str, request: Message, timeout: float | None, deliver: Deliver
    ) -> Call:
        def finished(future: "grpc.Future[Message]") -> None:
            if future.cancelled():
                deliver(CANCELLED)
            elif error := future.exception():
                deliver(_failure(error))
            else:
                deliver(future.result())

        with self._lock:
            start = self._method(endpoint, method).future
            future: grpc.Future[Message] = start(request, timeout=timeout, metadata=self._metadata)
        future.add_done_callback(finished)
        return future

    def stream(self, endpoint: int, method: str, request: Message) -> Stream:
        with self._lock:
            return _Stream(self._method(endpoint, method)(request, metadata=self._metadata))

    def spawn(self, name: str, work: Coroutine[Any, Any, None]) -> None:
        threading.Thread(target=run, args=[work], name=name, daemon=True).start()

    async def shield(self, work: Coroutine[Any, Any, None]) -> None:
        await work

    def close(self) -> None:
        with self._lock:
            self._closed = True
        for channel in self._channels:
            channel.close()

    def _method(self, endpoint: int, method: str) -> Any:
        if self._closed:
            raise ClosedError("the client is closed")
        return self._methods[endpoint][method]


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

    def read(self, deliver: Deliver) -> None:
        # gRPC's blocking read takes no time-out, so it gets a thread of its own.
        threading.Thread(target=self._read, args=[deliver], name="yolmt-watch", daemon=True).start()

    def cancel(self) -> None:
        self._responses.cancel()

    def _read(self, deliver: Deliver) -> None:
        try:
            deliver(next(self._responses, STREAM_ENDED))
        except grpc.RpcError as error:
            deliver(_failure(error))
        except ValueError:  # the channel was closed just before the read began
            deliver(CANCELLED)


def _failure(error: BaseException) -> Failure:
    status = cast(grpc.Call, error)
    return Failure(status.code(), status.details() or "")

"""The transport of the asyncio client."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Callable, Coroutine
from typing import Any, Generic, TypeVar, cast
from weakref import WeakSet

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

_LONGEST_WAIT_SECONDS = 3600.0

# The event loop keeps only weak references to its tasks.
_tasks: set["asyncio.Task[None]"] = set()


class AsyncTransport:
    """Belongs to the event loop of its first call, as its channels do."""

    polls_while_idle = True

    def __init__(self) -> None:
        self._loop: asyncio.AbstractEventLoop | None = None
        self._closing: set[asyncio.Task[None]] = set()

    def mailbox(self) -> Mailbox[T]:
        return _Mailbox()

    def open(
        self, target: str, credentials: grpc.ChannelCredentials | None, options: Options
    ) -> Channel:
        if credentials is None:
            return _Channel(self, grpc.aio.insecure_channel(target, options))
        return _Channel(self, grpc.aio.secure_channel(target, credentials, options))

    def call_later(self, seconds: float, action: Callable[[], None]) -> None:
        asyncio.get_running_loop().call_later(seconds, action)

    def spawn(self, name: str, work: Coroutine[Any, Any, None]) -> None:
        _keep(asyncio.create_task(work, name=name))

    async def shield(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        _keep(task)
        await asyncio.shield(task)

    def check_caller(self) -> None:
        self._loop = self._loop or asyncio.get_running_loop()
        if self._loop is not asyncio.get_running_loop():
            raise RuntimeError("an AsyncClient works only on the event loop of its first call")

    def start_closing(self, channel: grpc.aio.Channel) -> None:
        _keep(asyncio.create_task(channel.close(None)), self._closing)

    async def wait_closed(self) -> None:
        """Waits for the channels that have been told to close."""
        if self._closing:
            await asyncio.wait(self._closing)


class _Channel:
    def __init__(self, transport: AsyncTransport, channel: grpc.aio.Channel) -> None:
        self._transport = transport
        self._channel = channel
        self._methods = methods_of(channel)
        self._calls: WeakSet[Call] = WeakSet()

    def call(
        self,
        method: str,
        request: Message,
        timeout: float | None,
        metadata: Metadata,
        receive: Receive,
    ) -> Call:
        call = self._start(method, request, timeout, metadata)
        _receive_later(call, call, receive)
        return cast(Call, call)

    def stream(self, method: str, request: Message, metadata: Metadata) -> ChannelStream:
        return _Stream(self._start(method, request, None, metadata))

    def close(self) -> None:
        # In some releases of gRPC, closing a channel leaves its streams open.
        for call in list(self._calls):
            call.cancel()
        self._transport.start_closing(self._channel)

    def _start(
        self, method: str, request: Message, timeout: float | None, metadata: Metadata
    ) -> Any:
        call = self._methods[method](request, timeout=timeout, metadata=metadata)
        self._calls.add(call)
        return call


class _Mailbox(Generic[T]):
    def __init__(self) -> None:
        self._items: deque[T] = deque()
        self._wake = asyncio.Event()

    def put(self, item: T) -> None:
        self._items.append(item)
        self._wake.set()

    async def take(self, timeout: float) -> T | None:
        # Before Python 3.12, `wait_for` around a queue can lose an item or a cancellation.
        if not self._items:
            self._wake.clear()
            loop = asyncio.get_running_loop()
            timer = loop.call_later(min(timeout, _LONGEST_WAIT_SECONDS), self._wake.set)
            try:
                await self._wake.wait()
            finally:
                timer.cancel()
        return self._items.popleft() if self._items else None


class _Stream:
    def __init__(self, call: "grpc.aio.UnaryStreamCall[Message, Message]") -> None:
        self._call = call

    def read(self, receive: Receive) -> None:
        _receive_later(self._call, self._call.read(), receive)

    def cancel(self) -> None:
        self._call.cancel()


def _receive_later(call: grpc.aio.Call, response: Awaitable[object], receive: Receive) -> None:
    async def forward() -> None:
        try:
            reply = await response
            headers = await call.initial_metadata()
        except grpc.aio.AioRpcError as error:
            trailers = headers_of(error.trailing_metadata(), error.initial_metadata())
            receive(Failure(error.code(), error.details() or ""), trailers)
        except asyncio.CancelledError:  # how gRPC reports a cancelled call or a closed channel
            receive(CANCELLED, {})
        else:
            receive(reply if isinstance(reply, Message) else STREAM_ENDED, headers_of(headers))

    _keep(asyncio.create_task(forward()))


def _keep(task: "asyncio.Task[None]", tasks: set["asyncio.Task[None]"] = _tasks) -> None:
    tasks.add(task)
    task.add_done_callback(tasks.discard)

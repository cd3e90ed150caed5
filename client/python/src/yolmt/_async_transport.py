"""The transport of the asyncio client."""

import asyncio
from collections import deque
from collections.abc import Awaitable, Coroutine
from typing import Any, Generic, TypeVar
from weakref import WeakSet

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

_LONGEST_WAIT_SECONDS = 3600.0

# The event loop keeps only weak references to its tasks.
_tasks: set["asyncio.Task[None]"] = set()


class AsyncTransport:
    """Makes its channels on first use, because they belong to the event loop that makes them."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._loop: asyncio.AbstractEventLoop | None = None
        self._channels: list[grpc.aio.Channel] = []
        self._methods: list[dict[str, Any]] = []
        self._calls: WeakSet[Call] = WeakSet()
        self._closed = False

    def mailbox(self) -> Mailbox[T]:
        return _Mailbox()

    def call(
        self, endpoint: int, method: str, request: Message, timeout: float | None, deliver: Deliver
    ) -> Call:
        start = self._method(endpoint, method)
        call: grpc.aio.UnaryUnaryCall[Message, Message] = start(
            request, timeout=timeout, metadata=self._settings.metadata
        )
        self._calls.add(call)
        _deliver_later(call, deliver)
        return call

    def stream(self, endpoint: int, method: str, request: Message) -> Stream:
        call = self._method(endpoint, method)(request, metadata=self._settings.metadata)
        self._calls.add(call)
        return _Stream(call)

    def spawn(self, name: str, work: Coroutine[Any, Any, None]) -> None:
        _keep(asyncio.create_task(work, name=name))

    async def shield(self, work: Coroutine[Any, Any, None]) -> None:
        task = asyncio.create_task(work)
        _keep(task)
        await asyncio.shield(task)

    async def close(self) -> None:
        self._closed = True
        # In some releases of gRPC, closing a channel leaves its streams open.
        for call in list(self._calls):
            call.cancel()
        for channel in self._channels:
            await channel.close(None)

    def _method(self, endpoint: int, method: str) -> Any:
        if self._closed:
            raise ClosedError("the client is closed")
        if self._loop is None:
            self._loop, settings = asyncio.get_running_loop(), self._settings
            self._channels = [
                grpc.aio.secure_channel(target, settings.credentials, settings.options)
                if settings.credentials
                else grpc.aio.insecure_channel(target, settings.options)
                for target in settings.targets
            ]
            self._methods = [methods_of(channel) for channel in self._channels]
        elif self._loop is not asyncio.get_running_loop():
            raise RuntimeError("an AsyncClient works only on the event loop of its first call")
        return self._methods[endpoint][method]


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

    def read(self, deliver: Deliver) -> None:
        _deliver_later(self._call.read(), deliver)

    def cancel(self) -> None:
        self._call.cancel()


def _deliver_later(response: Awaitable[object], deliver: Deliver) -> None:
    async def forward() -> None:
        try:
            reply = await response
            deliver(reply if isinstance(reply, Message) else STREAM_ENDED)
        except grpc.aio.AioRpcError as error:
            deliver(Failure(error.code(), error.details() or ""))
        except asyncio.CancelledError:  # how gRPC reports a cancelled call or a closed channel
            deliver(CANCELLED)

    _keep(asyncio.create_task(forward()))


def _keep(task: "asyncio.Task[None]") -> None:
    _tasks.add(task)
    task.add_done_callback(_tasks.discard)

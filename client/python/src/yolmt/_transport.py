"""What the client's logic needs from gRPC and from its way of waiting.

The logic is written once, as coroutines. The asyncio transport suspends them. The blocking one
blocks inside `Mailbox.take` and never suspends, so its coroutines run without an event loop.
"""

from collections.abc import Callable, Coroutine, Iterable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import grpc
from google.protobuf.message import Message

from yolmt.v1.consensus_pb2_grpc import ConsensusServiceStub
from yolmt.v1.key_pb2_grpc import KeyServiceStub
from yolmt.v1.lock_pb2_grpc import LockServiceStub
from yolmt.v1.log_pb2_grpc import LogServiceStub

T = TypeVar("T")

Metadata = tuple[tuple[str, str], ...]
Headers = dict[str, str]
Options = list[tuple[str, int | str]]


@dataclass(frozen=True, slots=True)
class Failure:
    """A call's status other than OK."""

    code: grpc.StatusCode
    details: str


class Interrupted(Failure):
    """The call waited at a member that was not ready, until the member or the client ended it."""


class WrongCluster(Failure):
    """The reply came from another cluster than the client's."""


CANCELLED = Failure(grpc.StatusCode.CANCELLED, "the call was cancelled")
STREAM_ENDED = Failure(grpc.StatusCode.UNAVAILABLE, "the member ended the stream")

Reply = Message | Failure
Deliver = Callable[[Reply], None]
Receive = Callable[[Reply, Headers], None]
"""Takes a reply with its headers and trailers."""


class Call(Protocol):
    """A call under way."""

    def cancel(self) -> object: ...


class Stream(Call, Protocol):
    """A call with many responses. Nothing is read ahead, so flow control reaches the member."""

    def read(self, deliver: Deliver) -> None:
        """Starts to read one response. Only one read may be under way."""


class Mailbox(Protocol[T]):
    """A queue that holds at most one reply for each call or read under way."""

    def put(self, item: T) -> None: ...

    async def take(self, timeout: float) -> T | None:
        """The oldest item. `None` if there is none in time; it may also give up early."""


class ChannelStream(Call, Protocol):
    def read(self, receive: Receive) -> None: ...


class Channel(Protocol):
    """A gRPC channel. Each call or read receives exactly one reply."""

    def call(
        self,
        method: str,
        request: Message,
        timeout: float | None,
        metadata: Metadata,
        receive: Receive,
    ) -> Call: ...

    def stream(self, method: str, request: Message, metadata: Metadata) -> ChannelStream: ...

    def close(self) -> None:
        """Cancels all its calls. It must not be called while a reply is being received."""


class Transport(Protocol):
    """Threads and blocking gRPC, or an event loop and gRPC for asyncio."""

    polls_while_idle: bool
    """Whether an open channel keeps a thread inside gRPC even without a call."""

    def mailbox(self) -> Mailbox[T]: ...

    def check_caller(self) -> None:
        """Raises unless the running code may use the channels."""

    def open(
        self, target: str, credentials: grpc.ChannelCredentials | None, options: Options
    ) -> Channel: ...

    def call_later(self, seconds: float, action: Callable[[], None]) -> None: ...

    def spawn(self, name: str, work: Coroutine[Any, Any, None]) -> None:
        """Runs `work` in the background, on a thread or as a task."""

    async def shield(self, work: Coroutine[Any, Any, None]) -> None:
        """Waits for `work`, which goes on in the background if the waiting task is cancelled."""


def headers_of(*metadata: Iterable[Any] | None) -> Headers:
    return {key: value for part in metadata for key, value in part or ()}


def methods_of(channel: grpc.Channel | grpc.aio.Channel) -> dict[str, Any]:
    """The calls of all services, by name. No two services use the same name."""
    stubs = (ConsensusServiceStub, KeyServiceStub, LockServiceStub, LogServiceStub)
    return {name: method for stub in stubs for name, method in vars(stub(channel)).items()}

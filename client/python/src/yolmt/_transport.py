"""What the client's logic needs from gRPC and from its way of waiting.

The logic is written once, as coroutines. The asyncio transport suspends them. The blocking one
blocks inside `Mailbox.take` and never suspends, so its coroutines run without an event loop.
"""

from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

import grpc
from google.protobuf.message import Message

from yolmt.v1.consensus_pb2_grpc import ConsensusServiceStub
from yolmt.v1.key_pb2_grpc import KeyServiceStub
from yolmt.v1.lock_pb2_grpc import LockServiceStub
from yolmt.v1.log_pb2_grpc import LogServiceStub

T = TypeVar("T")


@dataclass(frozen=True, slots=True)
class Failure:
    """A call's status other than OK."""

    code: grpc.StatusCode
    details: str


CANCELLED = Failure(grpc.StatusCode.CANCELLED, "the call was cancelled")
STREAM_ENDED = Failure(grpc.StatusCode.UNAVAILABLE, "the member ended the stream")

Reply = Message | Failure
Deliver = Callable[[Reply], None]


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


class Transport(Protocol):
    """A connection to each endpoint. Each call or read delivers exactly one reply."""

    def mailbox(self) -> Mailbox[T]: ...

    def call(
        self, endpoint: int, method: str, request: Message, timeout: float | None, deliver: Deliver
    ) -> Call: ...

    def stream(self, endpoint: int, method: str, request: Message) -> Stream: ...

    def spawn(self, name: str, work: Coroutine[Any, Any, None]) -> None:
        """Runs `work` in the background, on a thread or as a task."""

    async def shield(self, work: Coroutine[Any, Any, None]) -> None:
        """Waits for `work`, which goes on in the background if the waiting task is cancelled."""


def methods_of(channel: grpc.Channel | grpc.aio.Channel) -> dict[str, Any]:
    """The calls of all services, by name. No two services use the same name."""
    stubs = (ConsensusServiceStub, KeyServiceStub, LockServiceStub, LogServiceStub)
    return {name: method for stub in stubs for name, method in vars(stub(channel)).items()}

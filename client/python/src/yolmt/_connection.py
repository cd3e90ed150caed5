"""One gRPC channel, which is given up when its member cannot serve.

A member that has lost its peers keeps its connections, and a load balancer chooses a member only
for a new one. So while calls wait or are refused, the connection asks its member whether it is
ready. If it is not, the connection closes, and its calls are repeated like any that fail.
"""

import math
import threading
import time
from collections.abc import Callable
from weakref import WeakSet

from google.protobuf.message import Message
from grpc import StatusCode

from yolmt._transport import (
    Call,
    Channel,
    ChannelStream,
    Deliver,
    Failure,
    Headers,
    Interrupted,
    Metadata,
    Receive,
    Reply,
    Stream,
    Transport,
)
from yolmt.v1.consensus_pb2 import GetStatusRequest, GetStatusResponse

# Also the least time that a member which is not ready gets to answer a call from what it holds.
_TICK_SECONDS = 0.5
_PROBE_INTERVAL_SECONDS = 1.0
_SILENCE_SECONDS = 1.0


class Connection:
    def __init__(
        self,
        transport: Transport,
        channel: Channel,
        lock: threading.RLock,
        credentials: Metadata,
        check: Callable[[Reply, Headers], Reply],
    ) -> None:
        """The caller of `call` and `stream` holds `lock`, and has seen that it is still open."""
        self._transport = transport
        self._channel = channel
        self._lock = lock
        self._credentials = credentials
        self._check = check
        self._waiting_since: dict[object, float] = {}
        self._streams: WeakSet[_Stream] = WeakSet()
        self._was_refused = False
        self._is_ticking = False
        self._is_probing = False
        self._probed_at = -math.inf
        self._problem: str | None = None
        self.is_open = True

    def call(
        self,
        method: str,
        request: Message,
        timeout: float | None,
        metadata: Metadata,
        deliver: Deliver,
    ) -> Call:
        receive = self._expect(deliver)
        return self._channel.call(method, request, timeout, self._credentials + metadata, receive)

    def stream(self, method: str, request: Message, metadata: Metadata) -> Stream:
        stream = _Stream(
            self._channel.stream(method, request, self._credentials + metadata), self._expect
        )
        self._streams.add(stream)
        return stream

    def is_busy(self) -> bool:
        """Whether any call or stream is open."""
        streams = any(stream.is_open for stream in self._streams)
        return streams or self._is_probing or bool(self._waiting_since)

    def is_silent(self) -> bool:
        """Whether the member has left the question of its readiness unanswered."""
        return self._is_probing and time.monotonic() - self._probed_at > _SILENCE_SECONDS

    def close(self) -> None:
        with self._lock:
            was_open, self.is_open = self.is_open, False
        if was_open:
            self._channel.close()

    def _expect(self, deliver: Deliver) -> Receive:
        """Counts a reply as awaited until it is received."""
        key = object()

        def receive(reply: Reply, headers: Headers) -> None:
            code = reply.code if isinstance(reply, Failure) else StatusCode.OK
            with self._lock:
                del self._waiting_since[key]
                self._was_refused |= code == StatusCode.UNAVAILABLE
            if code == StatusCode.CANCELLED and self._problem:
                reply = Interrupted(StatusCode.UNAVAILABLE, self._problem)
            elif isinstance(reply, Failure) and "yolmt-no-majority" in headers:
                reply = Interrupted(reply.code, reply.details)
            deliver(self._check(reply, headers))

        with self._lock:
            self._waiting_since[key] = time.monotonic()
            self._keep_ticking()
        return receive

    def _keep_ticking(self) -> None:
        if self.is_open and not self._is_ticking:
            self._is_ticking = True
            self._transport.call_later(_TICK_SECONDS, self._tick)

    def _tick(self) -> None:
        with self._lock:
            self._is_ticking = False
            now = time.monotonic()
            oldest = next(iter(self._waiting_since.values()), None)
            is_in_doubt = self._was_refused or (
                oldest is not None and now - oldest >= _TICK_SECONDS
            )
            if oldest is None and self.is_silent():
                self._give_up("it does not answer")
            elif is_in_doubt and now - self._probed_at >= _PROBE_INTERVAL_SECONDS:
                self._probe()
            if oldest is not None or self._was_refused or self._is_probing:
                self._keep_ticking()

    def _probe(self) -> None:
        def receive(reply: Reply, _: Headers) -> None:
            self._is_probing = False
            # An error tells nothing: if the member has gone, its calls fail by themselves.
            if isinstance(reply, GetStatusResponse) and not reply.ready:
                self._give_up(f"it is not ready: {reply.not_ready_reason}")

        if self.is_open and not self._is_probing:
            self._probed_at, self._is_probing, self._was_refused = time.monotonic(), True, False
            self._channel.call("GetStatus", GetStatusRequest(), None, self._credentials, receive)

    def _give_up(self, problem: str) -> None:
        self._problem = problem
        # Closing waits for the thread that delivers replies, which may be this one.
        self._transport.call_later(0, self.close)


class _Stream:
    def __init__(self, stream: ChannelStream, expect: Callable[[Deliver], Receive]) -> None:
        self._stream = stream
        self._expect = expect
        self.is_open = True

    def read(self, deliver: Deliver) -> None:
        def forward(reply: Reply) -> None:
            # A response from the wrong cluster becomes a failure while its stream is still open.
            if isinstance(reply, Failure):
                self.cancel()
            deliver(reply)

        self._stream.read(self._expect(forward))

    def cancel(self) -> None:
        self._stream.cancel()
        self.is_open = False

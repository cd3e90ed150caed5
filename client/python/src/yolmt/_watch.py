"""A watch that moves to another member when its own fails, written once for both clients."""

import time

from yolmt._core import Core, checked_bytes, checked_text, decisions_of
from yolmt._errors import ClosedError, DeadlineExceededError, Error
from yolmt._failover import backoff, first_answer, raise_if_final
from yolmt._settings import checked_timeout
from yolmt._transport import CANCELLED, Deliver, Failure, Mailbox, Reply, Stream
from yolmt._types import WatchBatch
from yolmt.v1 import consensus_pb2 as pb

# A stream that has lasted this long is not part of a series of failures.
_STEADY_SECONDS = 5.0


class WatchCore:
    """The token moves only when a batch is returned, so no error or cancellation loses one."""

    def __init__(self, core: Core, prefix: str, resume_token: bytes) -> None:
        self._core = core
        self._prefix = checked_text("prefix", prefix)
        self._token = checked_bytes("resume token", resume_token)
        self._endpoint = core.preferred
        self._stream: Stream | None = None
        self._opened_at = 0.0
        self._failures = 0
        self._mailbox: Mailbox[Reply] = core.transport.mailbox()
        self._reading = False
        self._busy = False
        self.closed = False

    async def next_batch(self, timeout: float) -> WatchBatch:
        if self._busy:
            raise RuntimeError("a watch has only one reader at a time")
        self._busy = True
        try:
            response = await self._next_response(checked_timeout(timeout))
        except Error:
            self._check_open()
            raise
        finally:
            self._busy = False
        assert isinstance(response, pb.WatchDecisionsResponse)
        self._token = response.resume_token
        return WatchBatch(
            decisions=decisions_of(response.decisions),
            resume_token=response.resume_token,
            caught_up=response.caught_up,
        )

    def close(self) -> None:
        if not self.closed:
            self.closed = True
            if stream := self._stream:
                stream.cancel()
            self._mailbox.put(CANCELLED)

    async def _next_response(self, timeout: float) -> Reply:
        deadline = time.monotonic() + timeout
        while (left := deadline - time.monotonic()) > 0:
            self._check_open()
            if self._stream is None:
                return await self._open(min(left, self._core.settings.timeout))
            if not self._reading:
                self._reading = True
                self._stream.read(self._mailbox.put)
            reply = await self._mailbox.take(left)
            if reply is None:
                continue
            self._reading = False
            if not isinstance(reply, Failure):
                return reply
            self._stream = None
            self._check_open()
            raise_if_final(reply)
            # A member that is cut off would take the watch again, and again have nothing to say.
            self._endpoint = (self._endpoint + 1) % len(self._core.settings.endpoints)
            steady = time.monotonic() - self._opened_at > _STEADY_SECONDS
            self._failures = 1 if steady else self._failures + 1
            await self._mailbox.take(min(backoff(self._failures), deadline - time.monotonic()))
        raise DeadlineExceededError(f"the watch had nothing new for {timeout:.3g} s")

    async def _open(self, timeout: float) -> Reply:
        core = self._core
        request = pb.WatchDecisionsRequest(prefix=self._prefix, resume_token=self._token)

        def start(endpoint: int, _: float, deliver: Deliver) -> Stream:
            self._check_open()
            stream = core.transport.stream(endpoint, "WatchDecisions", request)
            stream.read(deliver)
            return stream

        self._endpoint, stream, response = await first_answer(
            core.transport, core.settings.endpoints, self._endpoint, timeout, start
        )
        self._stream, self._opened_at = stream, time.monotonic()
        if self.closed:
            stream.cancel()
        self._check_open()
        return response

    def _check_open(self) -> None:
        if self.closed:
            raise ClosedError("the watch is closed") from None

"""The pages of a listing, each from a member that reaches a majority if there is one.

A member answers a listing from its own store, even before it notices that it is cut off. It answers
a read of an undecided name only with a majority. So such a read goes with each request for a page.
"""

import copy
import os
import threading
from collections.abc import Callable, Iterable
from typing import Any, Generic, TypeVar

from google.protobuf.message import Message
from grpc import StatusCode

from yolmt._caller import Caller
from yolmt._transport import Call, Deliver, Failure, Interrupted, Reply
from yolmt._warnings import warn
from yolmt.v1.consensus_pb2 import GetDecisionRequest

T = TypeVar("T")

# How long to look for such a member. After that, what another holds is better than nothing.
_SEARCH_SECONDS = 5.0

_NOT_PROOF = (
    StatusCode.UNAVAILABLE,
    StatusCode.RESOURCE_EXHAUSTED,
    StatusCode.DEADLINE_EXCEEDED,
    StatusCode.CANCELLED,
)


class Listing(Generic[T]):
    def __init__(
        self,
        caller: Caller,
        method: str,
        request: Any,
        items: Callable[[Any], Iterable[T]],
        timeout: float | None,
    ) -> None:
        """The request has a `page_token`, and its response a `next_page_token`."""
        self._caller = caller
        self._method = method
        self._request = request
        self._items = items
        self._timeout = caller.timeout(timeout)
        self._needs_majority = True
        self.has_more = True

    async def next_page(self) -> Iterable[T]:
        # gRPC may encode the request later, when the token has already changed.
        request = copy.copy(self._request)
        undecided = GetDecisionRequest(instance=os.urandom(16).hex())
        limit = await self._caller.prepare(self._timeout)
        attempts: dict[int, _Attempt] = {}

        def start(endpoint: int, left: float, deliver: Deliver) -> Call:
            begin, last = self._caller.start, attempts.get(endpoint)
            has_searched = limit.used() > _SEARCH_SECONDS
            is_found = any(attempt.has_proof for attempt in attempts.values())
            if has_searched and not is_found and last is not None and last.is_cut_off():
                self._needs_majority = False
            if not self._needs_majority:
                return begin(endpoint, self._method, request, left, deliver, allow_stale=True)
            attempt = attempts[endpoint] = _Attempt(deliver)
            attempt.calls += (
                begin(endpoint, "GetDecision", undecided, left, attempt.take_proof),
                begin(endpoint, self._method, request, left, attempt.take_page),
            )
            return attempt

        page: Any = await self._caller.first_answer(self._method, start, limit)
        if not self._needs_majority:
            warn("no member that reaches a majority answered, so this listing may be out of date")
        self._request.page_token = page.next_page_token
        self.has_more = bool(page.next_page_token)
        return self._items(page)


class _Attempt:
    """Delivers the page once the read has succeeded as well, or else the first failure."""

    def __init__(self, deliver: Deliver) -> None:
        self.calls: list[Call] = []
        self._deliver: Deliver | None = deliver
        self._lock = threading.Lock()
        self._page: Message | None = None
        self._was_interrupted = False
        self.has_proof = False

    def take_proof(self, reply: Reply) -> None:
        if isinstance(reply, Failure) and reply.code in _NOT_PROOF:
            self._finish(reply)
            return
        self.has_proof = True
        if self._page is not None:
            self._finish(self._page)

    def take_page(self, reply: Reply) -> None:
        if not isinstance(reply, Failure):
            self._page = reply
        if isinstance(reply, Failure) or self.has_proof:
            self._finish(reply)

    def is_cut_off(self) -> bool:
        """Whether an attempt that failed has reached a member that can list what it holds."""
        return self._was_interrupted or self._page is not None

    def cancel(self) -> None:
        for call in self.calls:
            call.cancel()

    def _finish(self, reply: Reply) -> None:
        with self._lock:
            deliver, self._deliver = self._deliver, None
        if deliver is not None:
            self._was_interrupted = isinstance(reply, Interrupted)
            self.cancel()
            deliver(reply)

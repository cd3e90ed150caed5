"""Makes one call of any service, with failover."""

from collections.abc import Callable
from typing import TypeVar

from google.protobuf.message import Message

from yolmt import _fork
from yolmt._connections import Connections
from yolmt._errors import DifferentClusterError
from yolmt._failover import PATIENCE_SECONDS, TimeLimit, first_answer, jitter
from yolmt._settings import Settings, checked_timeout
from yolmt._survey import Survey
from yolmt._transport import Call, Deliver, Transport

ResponseT = TypeVar("ResponseT", bound=Message)

# The member's deadline comes later than ours, so that a time-out always looks the same.
_DEADLINE_SLACK_SECONDS = 1.0
_LONGEST_DEADLINE_SECONDS = 86_400.0

# A copy of a large request would compete with it for the link. So the first gets the time to go
# there and back at 4 Mbit/s.
_SECONDS_PER_BYTE = 2 * 8 / 4e6


class Caller:
    """Stays with one member for as long as that member answers first."""

    def __init__(self, settings: Settings, transport: Transport) -> None:
        self.settings = settings
        self.transport = transport
        self.connections = Connections(settings, transport)
        self.preferred = jitter.randrange(len(settings.endpoints))
        self._survey = Survey(settings.endpoints, transport, self.connections)

    def timeout(self, given: float | None) -> float:
        """A call's own time-out, or else the client's."""
        return self.settings.timeout if given is None else checked_timeout(given)

    async def prepare(self, timeout: float | None) -> TimeLimit:
        """Starts a call's clock, and checks the endpoints if that is still to do."""
        limit = TimeLimit(self.timeout(timeout))
        _fork.check()
        best = await self._survey.ensure(limit)
        if best and self.preferred not in best:
            self.preferred = jitter.choice(best)
        return limit

    async def call(
        self,
        method: str,
        request: Message,
        response_type: type[ResponseT],
        timeout: float | None,
        *,
        hedge: bool = True,
    ) -> ResponseT:
        """Without `hedge`, the call goes to another member only if its own fails or is silent."""

        def start(endpoint: int, left: float, deliver: Deliver) -> Call:
            return self.start(endpoint, method, request, left, deliver)

        limit = await self.prepare(timeout)
        patience = PATIENCE_SECONDS + request.ByteSize() * _SECONDS_PER_BYTE
        response = await self.first_answer(method, start, limit, patience, hedge=hedge)
        assert isinstance(response, response_type)
        return response

    def start(
        self,
        endpoint: int,
        method: str,
        request: Message,
        left: float,
        deliver: Deliver,
        *,
        allow_stale: bool = False,
    ) -> Call:
        """One attempt of a call that has `left` seconds."""
        deadline = left + _DEADLINE_SLACK_SECONDS if left < _LONGEST_DEADLINE_SECONDS else None
        return self.connections.call(
            endpoint, method, request, deadline, deliver, allow_stale=allow_stale
        )

    async def first_answer(
        self,
        method: str,
        start: Callable[[int, float, Deliver], Call],
        limit: TimeLimit,
        patience: float = PATIENCE_SECONDS,
        *,
        hedge: bool = True,
    ) -> Message:
        """`call`, for a caller that starts the attempts itself."""
        first, endpoints = self.preferred, self.settings.endpoints
        is_silent = None if hedge else self.connections.is_silent
        try:
            answered, _, response = await first_answer(
                self.transport, endpoints, first, limit, method, start, patience, is_silent
            )
        except DifferentClusterError:
            self._prefer((first + 1) % len(endpoints), instead_of=first)
            raise
        self._prefer(answered, instead_of=first)
        return response

    def _prefer(self, endpoint: int, instead_of: int) -> None:
        # A long call must not undo what later calls have learned.
        if self.preferred == instead_of:
            self.preferred = endpoint

"""Makes one call of any service, with failover."""

from typing import TypeVar

from google.protobuf.message import Message

from yolmt._failover import first_answer, jitter
from yolmt._settings import Settings, checked_timeout
from yolmt._transport import Call, Deliver, Mailbox, Reply, Transport
from yolmt.v1.consensus_pb2 import GetStatusRequest, GetStatusResponse

ResponseT = TypeVar("ResponseT", bound=Message)

# The member's deadline comes later than ours, so that a time-out always looks the same.
_DEADLINE_SLACK_SECONDS = 1.0
_LONGEST_DEADLINE_SECONDS = 86_400.0


class Caller:
    """Stays with one member for as long as that member answers first."""

    def __init__(self, settings: Settings, transport: Transport) -> None:
        self.settings = settings
        self.transport = transport
        self.preferred = jitter.randrange(len(settings.endpoints))

    def timeout(self, given: float | None) -> float:
        """A call's own time-out, or else the client's."""
        return self.settings.timeout if given is None else checked_timeout(given)

    async def call(
        self,
        method: str,
        request: Message,
        response_type: type[ResponseT],
        timeout: float | None,
        *,
        hedge: bool = True,
    ) -> ResponseT:
        """Without `hedge`, the call goes to another member only if its own is not sound."""

        def start(endpoint: int, left: float, deliver: Deliver) -> Call:
            limit = left + _DEADLINE_SLACK_SECONDS if left < _LONGEST_DEADLINE_SECONDS else None
            return self.transport.call(endpoint, method, request, limit, deliver)

        first, endpoints = self.preferred, self.settings.endpoints
        timeout, is_sound = self.timeout(timeout), None if hedge else self._is_sound
        answered, _, response = await first_answer(
            self.transport, endpoints, first, timeout, method, start, is_sound=is_sound
        )
        # A long call must not undo what later calls have learned.
        if self.preferred == first:
            self.preferred = answered
        assert isinstance(response, response_type)
        return response

    async def _is_sound(self, endpoint: int, timeout: float) -> bool:
        """False if the member is silent, or says that it is not ready, as when it is cut off.

        An error tells nothing: if the member has gone, the calls that it has fail by themselves.
        """
        mailbox: Mailbox[Reply] = self.transport.mailbox()
        call = self.transport.call(endpoint, "GetStatus", GetStatusRequest(), None, mailbox.put)
        try:
            reply = await mailbox.take(timeout)
        finally:
            call.cancel()
        return reply.ready if isinstance(reply, GetStatusResponse) else reply is not None

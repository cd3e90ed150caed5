"""Every call of ConsensusService, written once for both clients."""

from collections.abc import Iterable, Mapping
from typing import TypeVar

from google.protobuf.message import Message

from yolmt._errors import InvalidArgumentError, ProtocolError
from yolmt._failover import first_answer, jitter
from yolmt._settings import Settings, checked_timeout
from yolmt._transport import Call, Deliver, Transport
from yolmt._types import Decision, MemberState, MemberStatus, Outcome, Status
from yolmt.v1 import consensus_pb2 as pb

ResponseT = TypeVar("ResponseT", bound=Message)

Proposals = Mapping[str, bytes] | Iterable[tuple[str, bytes]]

# The member's deadline comes later than ours, so that a time-out always looks the same.
_DEADLINE_SLACK_SECONDS = 1.0
_LONGEST_DEADLINE_SECONDS = 86_400.0

_STATES = {state.value: state for state in MemberState}


class Core:
    """Stays with one member for as long as that member answers first."""

    def __init__(self, settings: Settings, transport: Transport) -> None:
        self.settings = settings
        self.transport = transport
        self.preferred = jitter.randrange(len(settings.endpoints))

    async def propose(
        self, instance: str, value: bytes, detach: bool, timeout: float | None
    ) -> Outcome | None:
        request = _proposal(instance, value, detach)
        return _outcome(await self._call("Propose", request, pb.ProposeResponse, timeout))

    async def propose_batch(
        self, proposals: Proposals, detach: bool, timeout: float | None
    ) -> list[Outcome | None]:
        pairs = proposals.items() if isinstance(proposals, Mapping) else proposals
        request = pb.ProposeBatchRequest(
            proposals=[_proposal(instance, value, detach) for instance, value in pairs]
        )
        response = await self._call("ProposeBatch", request, pb.ProposeBatchResponse, timeout)
        results, wanted = len(response.results), len(request.proposals)
        if results != wanted:
            raise ProtocolError(f"the member gave {results} results for {wanted} proposals")
        return [_outcome(result) for result in response.results]

    async def await_decision(self, instance: str, timeout: float | None) -> bytes:
        request = pb.AwaitDecisionRequest(instance=checked_text("instance", instance))
        response = await self._call("AwaitDecision", request, pb.AwaitDecisionResponse, timeout)
        if not response.HasField("decision"):
            raise ProtocolError("the member's answer holds no decision")
        return response.decision.value

    async def get(self, instance: str, timeout: float | None) -> bytes | None:
        request = pb.GetDecisionRequest(instance=checked_text("instance", instance))
        response = await self._call("GetDecision", request, pb.GetDecisionResponse, timeout)
        return response.decision.value if response.HasField("decision") else None

    async def decisions_page(
        self, prefix: str, token: str, timeout: float | None
    ) -> tuple[tuple[Decision, ...], str]:
        request = pb.ListDecisionsRequest(prefix=checked_text("prefix", prefix), page_token=token)
        page = await self._call("ListDecisions", request, pb.ListDecisionsResponse, timeout)
        return decisions_of(page.decisions), page.next_page_token

    async def retire(self, prefix: str, timeout: float | None) -> None:
        request = pb.RetirePrefixRequest(prefix=checked_text("prefix", prefix))
        await self._call("RetirePrefix", request, pb.RetirePrefixResponse, timeout)

    async def retirements_page(self, token: str, timeout: float | None) -> tuple[list[str], str]:
        request = pb.ListRetirementsRequest(page_token=token)
        page = await self._call("ListRetirements", request, pb.ListRetirementsResponse, timeout)
        return list(page.prefixes), page.next_page_token

    async def status(self, timeout: float | None) -> Status:
        status = await self._call("GetStatus", pb.GetStatusRequest(), pb.GetStatusResponse, timeout)
        return Status(
            cluster=status.cluster,
            member_id=status.member_id,
            version=status.version,
            algorithm=status.algorithm,
            algorithm_version=status.algorithm_version,
            pacing=status.pacing,
            ready=status.ready,
            not_ready_reason=status.not_ready_reason,
            log_length=status.log_length,
            database_bytes=status.database_bytes,
            quota_bytes=status.quota_bytes,
            members=tuple(_member_status(member) for member in status.members),
        )

    async def _call(
        self, method: str, request: Message, response_type: type[ResponseT], timeout: float | None
    ) -> ResponseT:
        def start(endpoint: int, left: float, deliver: Deliver) -> Call:
            limit = left + _DEADLINE_SLACK_SECONDS if left < _LONGEST_DEADLINE_SECONDS else None
            return self.transport.call(endpoint, method, request, limit, deliver)

        timeout = self.settings.timeout if timeout is None else checked_timeout(timeout)
        first = self.preferred
        answered, _, response = await first_answer(
            self.transport, self.settings.endpoints, first, timeout, start
        )
        # A long call must not undo what later calls have learned.
        if self.preferred == first:
            self.preferred = answered
        assert isinstance(response, response_type)
        return response


def decided(outcome: Outcome | None) -> Outcome:
    """The outcome of a proposal that was not detached."""
    if outcome is None:
        raise ProtocolError("the member's answer holds no decision")
    return outcome


def decisions_of(decisions: Iterable[pb.Decision]) -> tuple[Decision, ...]:
    return tuple(Decision(instance=each.instance, value=each.value) for each in decisions)


def checked_text(what: str, text: str) -> str:
    """Protobuf would take `None` for the empty string, which as a prefix matches every name."""
    if not isinstance(text, str):
        raise TypeError(f"the {what} must be str, not {type(text).__name__}")
    try:
        text.encode()
    except UnicodeEncodeError:
        raise InvalidArgumentError(f"the {what} cannot be encoded as UTF-8") from None
    return text


def checked_bytes(what: str, data: bytes) -> bytes:
    """Protobuf would take `None` for the empty value, and the decision would stand for ever."""
    if not isinstance(data, bytes):
        raise TypeError(f"the {what} must be bytes, not {type(data).__name__}")
    return data


def _proposal(instance: str, value: bytes, detach: bool) -> pb.ProposeRequest:
    return pb.ProposeRequest(
        instance=checked_text("instance", instance),
        value=checked_bytes("value", value),
        detach=detach,
    )


def _outcome(response: pb.ProposeResponse) -> Outcome | None:
    if not response.HasField("decision"):
        return None
    return Outcome(value=response.decision.value, chosen=response.chosen)


def _member_status(member: pb.MemberStatus) -> MemberStatus:
    return MemberStatus(
        id=member.id,
        peer_address=member.peer_address,
        state=_STATES.get(member.state, MemberState.UNKNOWN),
        suspects=tuple(member.suspects),
        open_instances=member.open_instances,
        lag=member.lag,
        problem=member.problem,
    )

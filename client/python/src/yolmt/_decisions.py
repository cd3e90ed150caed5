"""Every call of ConsensusService, written once for both clients."""

from collections.abc import Iterable, Mapping

from google.protobuf.message import Message

from yolmt._arguments import checked_bytes, checked_prefix, checked_text
from yolmt._caller import Caller
from yolmt._errors import ProtocolError
from yolmt._listing import Listing
from yolmt._resuming import ResumingStream
from yolmt._types import Decision, MemberState, MemberStatus, Outcome, Outcomes, Status, WatchBatch
from yolmt.v1 import consensus_pb2 as pb

Proposals = Mapping[str, bytes] | Iterable[tuple[str, bytes]]

_STATES = {state.value: state for state in MemberState}


class Decisions:
    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        self._call = caller.call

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
        return Outcomes(_outcome(result) for result in response.results)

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

    def watch(self, prefix: str, resume_token: bytes) -> ResumingStream[WatchBatch]:
        return ResumingStream(self._caller, _DecisionCursor(prefix, resume_token))

    def decisions(self, prefix: str, timeout: float | None) -> Listing[Decision]:
        request = pb.ListDecisionsRequest(prefix=checked_prefix(prefix))
        return Listing(
            self._caller, "ListDecisions", request, lambda page: _decisions(page.decisions), timeout
        )

    async def retire(self, prefix: str, timeout: float | None) -> None:
        request = pb.RetirePrefixRequest(prefix=checked_prefix(prefix))
        await self._call("RetirePrefix", request, pb.RetirePrefixResponse, timeout)

    def retirements(self, timeout: float | None) -> Listing[str]:
        request = pb.ListRetirementsRequest()
        return Listing(
            self._caller, "ListRetirements", request, lambda page: page.prefixes, timeout
        )

    async def status(self, timeout: float | None) -> Status:
        status = await self._call("GetStatus", pb.GetStatusRequest(), pb.GetStatusResponse, timeout)
        return Status(
            cluster=status.cluster,
            cluster_id=status.cluster_id,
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


class _DecisionCursor:
    method = "WatchDecisions"
    what = "watch"
    endless = True
    sequel = None

    def __init__(self, prefix: str, resume_token: bytes) -> None:
        self.request = pb.WatchDecisionsRequest(
            prefix=checked_prefix(prefix),
            resume_token=checked_bytes("resume token", resume_token),
        )

    def advance(self, response: Message) -> list[WatchBatch]:
        assert isinstance(response, pb.WatchDecisionsResponse)
        self.request.resume_token = response.resume_token
        batch = WatchBatch(
            decisions=_decisions(response.decisions),
            resume_token=response.resume_token,
            caught_up=response.caught_up,
        )
        return [batch]


def decided(outcome: Outcome | None) -> Outcome:
    """The outcome of a proposal that was not detached."""
    if outcome is None:
        raise ProtocolError("the member's answer holds no decision")
    return outcome


def all_decided(outcomes: Iterable[Outcome | None]) -> list[Outcome]:
    return Outcomes(decided(outcome) for outcome in outcomes)


def _decisions(decisions: Iterable[pb.Decision]) -> tuple[Decision, ...]:
    return tuple(Decision(instance=each.instance, value=each.value) for each in decisions)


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

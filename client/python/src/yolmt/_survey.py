"""Makes sure, before a client's first call, that all its endpoints lead to one cluster."""

import threading
from functools import partial

from grpc import StatusCode

from yolmt import _clock
from yolmt._connections import Connections
from yolmt._errors import DifferentClusterError
from yolmt._failover import TimeLimit, first_answer
from yolmt._transport import Call, Deliver, Failure, Mailbox, Reply, Transport, WrongCluster
from yolmt.v1.consensus_pb2 import GetStatusRequest, GetStatusResponse

# How long the others have once one endpoint has answered. Whichever is later is still never
# written to, since every call then names the cluster that it is meant for.
_GRACE_SECONDS = 0.5


class Survey:
    def __init__(
        self, endpoints: tuple[str, ...], transport: Transport, connections: Connections
    ) -> None:
        self._endpoints = endpoints
        self._transport = transport
        self._connections = connections
        self._lock = threading.RLock()
        # A cluster may get its identity later, by an upgrade. The endpoints are then asked again.
        self._done_for: str | None = None
        # Kept, or the client would use whichever of the clusters happens to be up next time.
        self._disagreement: str | None = None
        # The calls that wait for a survey under way, if there is one.
        self._followers: list[Mailbox[bool]] | None = None

    async def ensure(self, limit: TimeLimit) -> list[int]:
        """Returns the best endpoints to begin with, or none if there was no need to ask."""
        while self._is_needed():
            mailbox: Mailbox[bool] = self._transport.mailbox()
            with self._lock:
                followers = self._followers
                if followers is None:
                    self._followers = []
                else:
                    followers.append(mailbox)
            if followers is None:
                return await self._lead(limit)
            try:
                has_ended = await mailbox.take(limit.left() / 2)
            finally:
                with self._lock:
                    if followers is self._followers:
                        followers.remove(mailbox)
            if not has_ended:
                # This call may run out of time first, and must then be able to say why.
                return await self._ask(limit)
        return []

    def _raise_if_mixed(self) -> None:
        if self._disagreement:
            raise DifferentClusterError(self._disagreement)

    def _is_needed(self) -> bool:
        self._raise_if_mixed()
        return self._done_for != self._connections.identity.cluster_id

    async def _lead(self, limit: TimeLimit) -> list[int]:
        try:
            return await self._ask(limit)
        finally:
            with self._lock:
                followers, self._followers = self._followers or [], None
            for mailbox in followers:
                mailbox.put(True)

    async def _ask(self, limit: TimeLimit) -> list[int]:
        try:
            first, _, status = await first_answer(
                self._transport, self._endpoints, 0, limit, "GetStatus", self._start, patience=0
            )
            replies = {first: status, **await self._ask_others(first, limit)}
            self._compare(replies)
        except DifferentClusterError as error:
            self._disagreement = str(error)
            raise
        self._raise_if_mixed()
        self._done_for = self._connections.identity.cluster_id
        ready = [at for at, it in replies.items() if isinstance(it, GetStatusResponse) and it.ready]
        return ready or [first]

    async def _ask_others(self, first: int, limit: TimeLimit) -> dict[int, Reply]:
        mailbox: Mailbox[tuple[int, Reply]] = self._transport.mailbox()
        until = _clock.now() + min(_GRACE_SECONDS, limit.left() / 3)
        calls: list[Call] = []
        replies: dict[int, Reply] = {}

        def deliver(endpoint: int, reply: Reply) -> None:
            mailbox.put((endpoint, reply))

        try:
            for endpoint in range(len(self._endpoints)):
                if endpoint != first:
                    calls.append(self._start(endpoint, 0, partial(deliver, endpoint)))
            while len(replies) < len(calls) and (got := await mailbox.take(until - _clock.now())):
                replies[got[0]] = got[1]
        finally:
            for call in calls:
                call.cancel()
        return replies

    def _start(self, endpoint: int, _: float, deliver: Deliver) -> Call:
        def forward(reply: Reply) -> None:
            # The call that follows will report a server that is no member.
            unknown = isinstance(reply, Failure) and reply.code == StatusCode.UNIMPLEMENTED
            deliver(GetStatusResponse() if unknown else reply)

        return self._connections.call(endpoint, "GetStatus", GetStatusRequest(), None, forward)

    def _compare(self, replies: dict[int, Reply]) -> None:
        # Members that know no identity can still be told apart by their cluster's name.
        names: dict[str, str] = {}
        for endpoint, reply in sorted(replies.items()):
            if isinstance(reply, WrongCluster):
                raise DifferentClusterError(reply.details)
            if isinstance(reply, GetStatusResponse) and reply.cluster:
                names.setdefault(reply.cluster, self._endpoints[endpoint])
        if len(names) > 1:
            each = ", ".join(f"{address} to {name!r}" for name, address in names.items())
            raise DifferentClusterError(f"the endpoints lead to different clusters: {each}")

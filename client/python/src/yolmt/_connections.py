"""A client's connections, made when calls need them."""

import json
import threading

import grpc
from google.protobuf.message import Message

from yolmt import _fork
from yolmt._connection import Connection
from yolmt._errors import ClosedError
from yolmt._identity import CLUSTER_ID_HEADER, Identity
from yolmt._settings import Settings
from yolmt._tls_errors import explained
from yolmt._transport import (
    Call,
    Deliver,
    Failure,
    Headers,
    Metadata,
    Options,
    Reply,
    Stream,
    Transport,
)
from yolmt.v1.consensus_pb2 import GetStatusResponse

# A ping waits behind all that was sent before it, which on a slow link takes seconds. So large
# requests have a connection of their own, with patient pings. Nor do they hold up a lock's renewal.
_LARGE_REQUEST_BYTES = 64 << 10
_PING_TIMEOUT_MS = 2000
_LARGE_PING_TIMEOUT_MS = 30_000

# For a name with many addresses, so that a new connection can reach another member.
_SERVICE_CONFIG = {"loadBalancingConfig": [{"pick_first": {"shuffleAddressList": True}}]}

_OPTIONS: Options = [
    # Above the service's 4 MiB, so that the member's clear error is the one that is seen.
    ("grpc.max_receive_message_length", 8 << 20),
    # Pings find a frozen member or a cut link. They are sent after this long without any data.
    ("grpc.keepalive_time_ms", 2000),
    ("grpc.http2.max_pings_without_data", 0),
    # A fixed window. To tune it gRPC would ping during a large response, and time out behind it.
    ("grpc.http2.bdp_probe", 0),
    ("grpc.http2.lookahead_bytes", 2 << 20),
    # By default a member that is back, or has a new address, may be shunned for minutes.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),
    # Despite its name, this one is the time-out for connecting.
    ("grpc.min_reconnect_backoff_ms", 3000),
    ("grpc.service_config", json.dumps(_SERVICE_CONFIG)),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_retries", 0),
    ("grpc.enable_http_proxy", 0),
]


class Connections:
    """At most two to each endpoint. Each call or read delivers exactly one reply."""

    def __init__(self, settings: Settings, transport: Transport) -> None:
        _fork.check()
        self.identity = Identity()
        self._settings = settings
        self._transport = transport
        # Keeps a call from starting on a channel that is half closed.
        self._lock = threading.RLock()
        self._current: dict[tuple[int, bool], Connection] = {}
        self._closed = False

    def call(
        self,
        endpoint: int,
        method: str,
        request: Message,
        timeout: float | None,
        deliver: Deliver,
        *,
        allow_stale: bool = False,
    ) -> Call:
        is_large = request.ByteSize() > _LARGE_REQUEST_BYTES
        _fork.check()
        with self._lock:
            connection = self._connection(endpoint, is_large)
            return connection.call(method, request, timeout, self._metadata(allow_stale), deliver)

    def stream(
        self, endpoint: int, method: str, request: Message, *, allow_stale: bool = False
    ) -> Stream:
        _fork.check()
        with self._lock:
            connection = self._connection(endpoint, False)
            return connection.stream(method, request, self._metadata(allow_stale))

    def is_silent(self, endpoint: int) -> bool:
        connection = self._current.get((endpoint, False))
        return connection is not None and connection.is_silent()

    def occupies_grpc(self) -> bool:
        if self._transport.polls_while_idle:
            return bool(self._current)
        return any(connection.is_busy() for connection in self._current.values())

    def take_connections(self) -> object:
        taken, self._current, self._lock = self._current, {}, threading.RLock()
        return taken

    def close(self) -> None:
        if _fork.is_grpc_broken():
            return
        with self._lock:
            self._closed = True
            connections = list(self._current.values())
        for connection in connections:
            connection.close()
        self._current = {}

    def _metadata(self, allow_stale: bool) -> Metadata:
        """With `allow_stale`, a member without a majority lists and watches what it holds."""
        return (*self.identity.metadata, ("yolmt-allow-stale", "true" if allow_stale else "false"))

    def _connection(self, endpoint: int, is_large: bool) -> Connection:
        if self._closed:
            raise ClosedError("the client is closed")
        self._transport.check_caller()
        connection = self._current.get((endpoint, is_large))
        if connection is None or not connection.is_open:
            _fork.register(self)
            connection = self._connect(self._settings.endpoints[endpoint], is_large)
            self._current[endpoint, is_large] = connection
        return connection

    def _connect(self, address: str, is_large: bool) -> Connection:
        settings, identity, tls = self._settings, self.identity, self._settings.tls

        def check(reply: Reply, headers: Headers) -> Reply:
            cluster_id = headers.get(CLUSTER_ID_HEADER, "")
            if isinstance(reply, GetStatusResponse):
                cluster_id = reply.cluster_id
            elif isinstance(reply, Failure):
                reply = explained(reply, tls)
            return identity.check(address, cluster_id) or reply

        ping_timeout_ms = _LARGE_PING_TIMEOUT_MS if is_large else _PING_TIMEOUT_MS
        options = [
            *_OPTIONS,
            ("grpc.keepalive_timeout_ms", ping_timeout_ms),
            ("grpc.http2.ping_timeout_ms", ping_timeout_ms),
        ]
        credentials = None
        if tls is not None:
            credentials = grpc.ssl_channel_credentials(tls.ca, tls.key, tls.cert)
            if tls.server_name is not None:
                options.append(("grpc.ssl_target_name_override", tls.server_name))
        # Without a scheme, gRPC would read a host such as "unix" as one.
        channel = self._transport.open(f"dns:///{address}", credentials, options)
        return Connection(self._transport, channel, self._lock, settings.metadata, check)

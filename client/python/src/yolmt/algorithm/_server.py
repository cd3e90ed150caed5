"""The gRPC server around an algorithm."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import grpc

from yolmt.algorithm._base import Algorithm
from yolmt.algorithm._service import Service

# Far above the largest single step (16 MiB of state and 32 MiB of messages), to leave room for
# a batch whose outputs are much larger than its inputs.
_MAX_CALL_BYTES = 1 << 30
_WORKERS = 16
_MAX_CALLS = 256


@dataclass(frozen=True, kw_only=True)
class ServerTls:
    """The server's certificate chain and key, as PEM. `client_ca` demands client certificates."""

    cert: bytes
    key: bytes = field(repr=False)
    client_ca: bytes | None = None


class AlgorithmServer:
    """Serves an algorithm on background threads, from construction until `close`.

    `listen` is `HOST:PORT` or `unix:///PATH`. `address` is the same, with port 0 replaced by the
    port that the system chose.
    """

    def __init__(
        self, algorithm: Algorithm[Any, Any], listen: str, *, tls: ServerTls | None = None
    ) -> None:
        handlers = Service(algorithm).handlers()
        is_unix = listen.startswith("unix:///")
        host, _, port = listen.rpartition(":")
        if not is_unix and not (host and "/" not in host and port.isdigit() and int(port) < 65536):
            raise ValueError(f"cannot listen on {listen!r}: write HOST:PORT or unix:///PATH")
        self._workers = ThreadPoolExecutor(_WORKERS, "yolmt-step")
        self._server = grpc.server(
            self._workers,
            handlers=handlers,
            maximum_concurrent_rpcs=_MAX_CALLS,
            options=[
                ("grpc.max_receive_message_length", _MAX_CALL_BYTES),
                ("grpc.max_send_message_length", _MAX_CALL_BYTES),
                # By default a second server may share the port and take half of the calls.
                ("grpc.so_reuseport", 0),
                # By default the server hangs up on a client that pings to see if it is alive.
                ("grpc.http2.max_ping_strikes", 0),
            ],
        )
        try:
            if tls is None:
                bound = self._server.add_insecure_port(listen)
            else:
                credentials = grpc.ssl_server_credentials(
                    [(tls.key, tls.cert)], tls.client_ca, tls.client_ca is not None
                )
                bound = self._server.add_secure_port(listen, credentials)
        except RuntimeError:
            causes = "the address is in use or does not exist"
            causes += ", or the certificate or key is not valid" if tls else ""
            raise OSError(f"cannot listen on {listen}: {causes}") from None
        self.address = listen if is_unix else f"{host}:{bound}"
        self._server.start()

    def close(self) -> None:
        """Stops at once. No step is lost: the sidecar asks again."""
        self._server.stop(grace=None).wait()
        self._workers.shutdown(wait=False, cancel_futures=True)

    def __enter__(self) -> "AlgorithmServer":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

"""A client's settings, checked once."""

import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import grpc

DEFAULT_ENDPOINTS = "127.0.0.1:7701,127.0.0.1:7702,127.0.0.1:7703"
DEFAULT_TIMEOUT_SECONDS = 10.0

_ENDPOINT = re.compile(r"(?:[\w.-]+|\[[0-9A-Fa-f:.]+\]):([0-9]{1,5})", re.ASCII)

_CHANNEL_OPTIONS: list[tuple[str, int | str]] = [
    # Above the service's 4 MiB, so that the member's clear error is the one that is seen.
    ("grpc.max_receive_message_length", 8 << 20),
    # Pings find a frozen member or a cut link under a watch or a long wait.
    ("grpc.keepalive_time_ms", 2000),
    ("grpc.keepalive_timeout_ms", 2000),
    ("grpc.http2.ping_timeout_ms", 2000),
    ("grpc.http2.max_pings_without_data", 0),
    # By default a member that is back, or has a new address, may be shunned for minutes.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),
    # Despite its name, this one is the time-out for connecting.
    ("grpc.min_reconnect_backoff_ms", 3000),
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_retries", 0),
    ("grpc.enable_http_proxy", 0),
]


@dataclass(frozen=True, kw_only=True)
class Tls:
    """Turns on TLS. Certificates and keys are PEM; `from_files` reads them from disk."""

    ca: bytes | None = field(default=None, repr=False)
    """The only authorities to trust. Without it, gRPC's default roots are trusted."""
    cert: bytes | None = field(default=None, repr=False)
    """The client's certificate chain, for a cluster that authenticates by certificate."""
    key: bytes | None = field(default=None, repr=False)
    server_name: str | None = None
    """The name to expect in every member's certificate, in place of its host."""

    def __post_init__(self) -> None:
        if (self.cert is None) != (self.key is None):
            raise ValueError("a client certificate needs both cert and key")
        for name, pem in (("ca", self.ca), ("cert", self.cert), ("key", self.key)):
            if pem is not None and not (isinstance(pem, bytes) and b"-----BEGIN " in pem):
                raise ValueError(f"{name} must be PEM, as bytes; for paths use Tls.from_files")

    @classmethod
    def from_files(
        cls,
        *,
        ca: str | os.PathLike[str] | None = None,
        cert: str | os.PathLike[str] | None = None,
        key: str | os.PathLike[str] | None = None,
        server_name: str | None = None,
    ) -> "Tls":
        """Reads the PEM files, once."""

        def read(path: str | os.PathLike[str] | None) -> bytes | None:
            return None if path is None else Path(path).read_bytes()

        return cls(ca=read(ca), cert=read(cert), key=read(key), server_name=server_name)


class Settings:
    """The arguments of a client's constructor, in the form that gRPC takes."""

    def __init__(
        self, endpoints: str | Iterable[str], timeout: float, tls: Tls | None, token: str | None
    ) -> None:
        listed = endpoints.split(",") if isinstance(endpoints, str) else endpoints
        self.endpoints = tuple(dict.fromkeys(_checked_endpoint(each.strip()) for each in listed))
        if not self.endpoints:
            raise ValueError("a client needs at least one endpoint")
        # Without a scheme, gRPC would read a host such as "unix" as one.
        self.targets = tuple(f"dns:///{endpoint}" for endpoint in self.endpoints)
        self.timeout = checked_timeout(timeout)

        if token is not None and not re.fullmatch(r"[!-~]+", token):
            raise ValueError("a token must be printable ASCII, with no space or line break")
        self.metadata = (("authorization", f"Bearer {token}"),) if token else ()

        self.options = list(_CHANNEL_OPTIONS)
        self.credentials = None
        if tls is not None:
            self.credentials = grpc.ssl_channel_credentials(tls.ca, tls.key, tls.cert)
            if tls.server_name is not None:
                self.options.append(("grpc.ssl_target_name_override", tls.server_name))


def checked_timeout(seconds: float) -> float:
    """Refuses zero, negative numbers and NaN."""
    if not seconds > 0:
        raise ValueError(f"a time-out must be a positive number of seconds, not {seconds!r}")
    return seconds


def _checked_endpoint(endpoint: str) -> str:
    match = _ENDPOINT.fullmatch(endpoint)
    if not match or not 0 < int(match[1]) < 65536:
        raise ValueError(f"an endpoint must be HOST:PORT, not {endpoint!r}")
    return endpoint

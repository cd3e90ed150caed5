"""A client's settings, checked once."""

from collections.abc import Iterable

from yolmt._credentials import FilePath, Tls, bearer_token
from yolmt._endpoints import parse_endpoints

DEFAULT_ENDPOINTS = "127.0.0.1:7701,127.0.0.1:7702,127.0.0.1:7703"
DEFAULT_TIMEOUT_SECONDS = 10.0


class Settings:
    """The arguments of a client's constructor."""

    def __init__(
        self,
        endpoints: str | Iterable[str],
        timeout: float | None,
        tls: Tls | None,
        token: str | None,
        token_file: FilePath | None,
    ) -> None:
        if tls is not None and not isinstance(tls, Tls):
            raise TypeError("tls must be a yolmt.Tls, such as Tls.from_files(ca='ca.pem')")
        self.tls = tls
        self.endpoints = parse_endpoints(endpoints, uses_tls=tls is not None)
        self.timeout = DEFAULT_TIMEOUT_SECONDS if timeout is None else checked_timeout(timeout)
        token = bearer_token(token, token_file)
        self.metadata = (("authorization", f"Bearer {token}"),) if token else ()


def checked_timeout(seconds: float) -> float:
    """Refuses zero, negative numbers, NaN and `None`."""
    if seconds is None:
        raise TypeError("this time-out must be a number of seconds; math.inf waits for ever")
    if not seconds > 0:
        raise ValueError(f"a time-out must be a positive number of seconds, not {seconds!r}")
    return seconds

"""Reads endpoints as the command line does."""

import ipaddress
import re
from collections.abc import Iterable

_PARTS = re.compile(
    r"(?:(?P<scheme>https?)://)?(?P<host>[\w.-]*|\[[0-9a-f:.]+\])(?::(?P<port>[^:/@]*))?/*",
    re.ASCII | re.IGNORECASE,
)
_MALFORMED = "is not HOST:PORT (write an IPv6 host as [::1])"


def parse_endpoints(given: str | Iterable[str], uses_tls: bool) -> tuple[str, ...]:
    """Each endpoint once, as `HOST:PORT`. Commas and white space separate them."""
    words: list[str] = []
    for text in [given] if isinstance(given, str | bytes) else given:
        if not isinstance(text, str):
            raise TypeError(f"an endpoint must be str, as HOST:PORT, not {type(text).__name__}")
        words += text.replace(",", " ").split()
    if not words:
        raise ValueError("a client needs at least one endpoint")
    return tuple(dict.fromkeys(_address(word, uses_tls) for word in words))


def _address(endpoint: str, uses_tls: bool) -> str:
    def refused(why: str) -> ValueError:
        return ValueError(f"endpoint {endpoint!r} {why}")

    parts = _PARTS.fullmatch(endpoint)
    if not parts or (parts["host"].startswith("[") and not _is_ipv6(parts["host"][1:-1])):
        raise refused(_MALFORMED)
    scheme, host, port = (parts["scheme"] or "").lower(), parts["host"], parts["port"]
    if not host or (host.isdigit() and port is None):
        raise refused("lacks a host; write HOST:PORT, as in 127.0.0.1:7701")
    if not port:
        raise refused(f"lacks a port; write HOST:PORT, as in {host}:7701")
    if not re.fullmatch("[0-9]{1,5}", port) or not 0 < int(port) < 65536:
        raise refused("is not HOST:PORT with a port from 1 to 65535")
    if scheme == "http" and uses_tls:
        raise refused("is plain text, but TLS is configured")
    if scheme == "https" and not uses_tls:
        raise refused("needs CA certificates to trust: pass tls=yolmt.Tls.from_files(ca=...)")
    return f"{host}:{port}"


def _is_ipv6(text: str) -> bool:
    try:
        ipaddress.IPv6Address(text)
    except ValueError:
        return False
    return True

"""Says which mistake in the TLS settings lies behind a failure to connect.

gRPC reports them all as UNAVAILABLE, in the words of its TLS library, which differ by release.
"""

import re

from grpc import StatusCode

from yolmt._credentials import Tls
from yolmt._transport import Failure

_HUNG_UP = "Socket closed|reset by peer|Broken pipe|Failed parsing HTTP/2"


def explained(failure: Failure, tls: Tls | None) -> Failure:
    """The failure with its likely cause in front, if TLS may be to blame."""
    if failure.code == StatusCode.UNAVAILABLE and (cause := _cause(failure.details, tls)):
        return Failure(failure.code, f"{cause} [{failure.details}]")
    return failure


def _cause(details: str, tls: Tls | None) -> str | None:
    def says(pattern: str) -> bool:
        return re.search(pattern, details, re.IGNORECASE) is not None

    hung_up = says("failed to connect") and says(_HUNG_UP)
    if tls is None:
        if hung_up:
            return "it hung up at once; if it expects TLS, pass tls=yolmt.Tls.from_files(ca=...)"
    elif says("WRONG_VERSION_NUMBER"):
        return "it does not speak TLS; leave out tls=, or check the port"
    elif says("certificate has expired|certificate is not yet valid"):
        return "its certificate has expired or is not valid yet; check it, and this machine's clock"
    elif says("CERTIFICATE_VERIFY_FAILED"):
        trusted = "the authority in ca" if tls.ca else "a public authority, and no ca is given"
        return f"its certificate is not signed by {trusted}"
    elif says("Hostname Verification|not in peer certificate"):
        name = repr(tls.server_name) if tls.server_name else "this host"
        return f"its certificate is not for {name}; set server_name to a name that it has"
    elif tls.cert and says("Failed to create security handshaker|^empty address list"):
        return "the client's key does not belong to its certificate, or is damaged"
    # With TLS 1.3 a member's refusal arrives after the handshake, and gRPC drops its reason.
    elif tls.cert and (hung_up or says("failed to connect.*Unwrap failed")):
        return "it hung up; the client's certificate may have expired, or not be from --client-ca"
    return None

"""The client of yolmt, which decides one value for each name, for ever.

`Client` blocks and `AsyncClient` is for asyncio. The kit for algorithm authors is
`yolmt.algorithm`. `yolmt.v1` holds the generated stubs; all other modules are private.
"""

from yolmt._async_client import AsyncClient, AsyncWatch
from yolmt._client import Client, Watch
from yolmt._errors import (
    ClosedError,
    DeadlineExceededError,
    Error,
    InvalidArgumentError,
    OverloadedError,
    PermissionDeniedError,
    ProtocolError,
    RetiredError,
    TooLargeError,
    UnauthenticatedError,
    UnavailableError,
)
from yolmt._settings import Tls
from yolmt._types import Decision, MemberState, MemberStatus, Outcome, Status, WatchBatch

__all__ = [
    "AsyncClient",
    "AsyncWatch",
    "Client",
    "ClosedError",
    "DeadlineExceededError",
    "Decision",
    "Error",
    "InvalidArgumentError",
    "MemberState",
    "MemberStatus",
    "Outcome",
    "OverloadedError",
    "PermissionDeniedError",
    "ProtocolError",
    "RetiredError",
    "Status",
    "Tls",
    "TooLargeError",
    "UnauthenticatedError",
    "UnavailableError",
    "Watch",
    "WatchBatch",
]

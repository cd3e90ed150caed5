"""The client of yolmt, for its decisions, keys, locks and logs.

`Client` blocks and `AsyncClient` is for asyncio. The kit for algorithm authors is
`yolmt.algorithm`. `yolmt.v1` holds the generated stubs; all other modules are private.
"""

from yolmt._async_client import AsyncClient
from yolmt._async_streams import AsyncKeyWatch, AsyncLockWatch, AsyncLogReader, AsyncWatch
from yolmt._client import Client
from yolmt._credentials import Tls
from yolmt._errors import (
    ClosedError,
    DeadlineExceededError,
    DifferentClusterError,
    Error,
    ForkError,
    InvalidArgumentError,
    LockHeldError,
    LockLostError,
    OutcomeUnknownError,
    OutOfRangeError,
    OverloadedError,
    PermissionDeniedError,
    ProtocolError,
    RetiredError,
    TooLargeError,
    UnauthenticatedError,
    UnavailableError,
    UnsupportedError,
)
from yolmt._lock import AsyncLock, Lock
from yolmt._streams import KeyWatch, LockWatch, LogReader, Watch
from yolmt._types import (
    AcquireResult,
    AppendResult,
    Decision,
    KeyBatch,
    KeyEntry,
    KeyResult,
    LockGrant,
    LogBounds,
    LogEntry,
    MemberState,
    MemberStatus,
    Outcome,
    Status,
    WatchBatch,
    WriteOutcome,
)

__all__ = [
    "AcquireResult",
    "AppendResult",
    "AsyncClient",
    "AsyncKeyWatch",
    "AsyncLock",
    "AsyncLockWatch",
    "AsyncLogReader",
    "AsyncWatch",
    "Client",
    "ClosedError",
    "DeadlineExceededError",
    "Decision",
    "DifferentClusterError",
    "Error",
    "ForkError",
    "InvalidArgumentError",
    "KeyBatch",
    "KeyEntry",
    "KeyResult",
    "KeyWatch",
    "Lock",
    "LockGrant",
    "LockHeldError",
    "LockLostError",
    "LockWatch",
    "LogBounds",
    "LogEntry",
    "LogReader",
    "MemberState",
    "MemberStatus",
    "OutOfRangeError",
    "Outcome",
    "OutcomeUnknownError",
    "OverloadedError",
    "PermissionDeniedError",
    "ProtocolError",
    "RetiredError",
    "Status",
    "Tls",
    "TooLargeError",
    "UnauthenticatedError",
    "UnavailableError",
    "UnsupportedError",
    "Watch",
    "WatchBatch",
    "WriteOutcome",
]

"""Why a call failed."""

from yolmt._types import LockGrant


class Error(Exception):
    """The base of every error that a call raises, other than `TypeError` and `ValueError`."""


class InvalidArgumentError(Error):
    """The request breaks a stated limit."""


class TooLargeError(Error):
    """The request or its response passes 4 MiB. Split it."""


class RetiredError(Error):
    """The name lies under a retired prefix, and will for ever."""


class UnsupportedError(Error):
    """The cluster cannot serve the call yet: the message names a member that is too old."""


class OutOfRangeError(Error):
    """The offset to read has been trimmed, or the one to trim before lies past the log's end."""


class UnauthenticatedError(Error):
    """The call carried no valid token or certificate."""


class PermissionDeniedError(Error):
    """The caller's role does not allow the call."""


class OverloadedError(Error):
    """Members stayed at a limit until the time-out. A proposal may still be decided."""


class UnavailableError(Error):
    """No member could serve the call until the time-out. A proposal may still be decided."""


class DeadlineExceededError(Error):
    """The call was still waiting at the time-out. A proposal may still be decided."""


class OutcomeUnknownError(Error):
    """A write to a key or a log got no answer in time. It may have been applied, or may yet be.

    Calling again makes a new write. `__cause__` tells why there was no answer.
    """


class LockHeldError(Error):
    """Another holder has the lock, and the caller chose not to wait."""

    grant: LockGrant
    """The grant that stands in the way."""


class LockLostError(Error):
    """The lock has expired or may soon, so another holder may have it."""


class ProtocolError(Error):
    """The answer breaks the service's contract."""


class DifferentClusterError(Error):
    """The endpoints lead to different clusters, or the client's cluster has been replaced.

    The call had no effect on the other cluster. It may have had one on the client's own.
    """


class ForkError(Error, RuntimeError):
    """A fork has made the client, or all of gRPC, unusable in this process."""


class ClosedError(Error):
    """The client or the watch was closed. A proposal or write under way may still take effect."""


# The ways in which a call reaches its time-out.
NO_ANSWER = (DeadlineExceededError, OverloadedError, UnavailableError)

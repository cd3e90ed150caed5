"""Why a call failed."""


class Error(Exception):
    """The base of every error that a call raises, other than `TypeError` and `ValueError`."""


class InvalidArgumentError(Error):
    """The request breaks a stated limit."""


class TooLargeError(Error):
    """The request or its response passes 4 MiB. Split it."""


class RetiredError(Error):
    """The name lies under a retired prefix, and will for ever."""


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


class ProtocolError(Error):
    """The answer breaks the contract of ConsensusService."""


class ClosedError(Error):
    """The client or the watch was closed. A proposal that was under way may still be decided."""

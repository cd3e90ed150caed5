"""What calls return. Later releases may add fields, so all are built by keyword."""

import enum
from dataclasses import dataclass
from typing import TypeVar

from yolmt._warnings import warn

OutcomeT = TypeVar("OutcomeT", bound="Outcome | None")


@dataclass(frozen=True, slots=True, kw_only=True)
class Outcome:
    """The answer to a proposal. It is true even if the proposal lost, so test `chosen`."""

    value: bytes
    """The decided value, which may be another client's."""
    chosen: bool
    """Whether it equals the proposed one. To tell rivals apart, make each one's value unique."""

    def __bool__(self) -> bool:
        warn(
            "an Outcome is true even if the proposal lost: test `.chosen` to learn whether it won, "
            "or `is not None` to learn whether a detached proposal is decided"
        )
        return True


class Outcomes(list[OutcomeT]):
    """The answers to a batch: a list that warns when it is mistaken for "all have won"."""

    __slots__ = ()

    def __bool__(self) -> bool:
        if len(self) > 0:
            warn("a batch's outcomes are true even if its proposals lost: test each `.chosen`")
        return len(self) > 0


@dataclass(frozen=True, slots=True, kw_only=True)
class Decision:
    """An instance and its value, which never changes."""

    instance: str
    value: bytes


@dataclass(frozen=True, slots=True, kw_only=True)
class WatchBatch:
    """One step of a watch."""

    decisions: tuple[Decision, ...]
    """May be empty, when only the other fields have moved."""
    resume_token: bytes
    """Lets a later watch of the same prefix go on after this batch."""
    caught_up: bool
    """Whether the member has sent all that it held when the watch came to it."""


class WriteOutcome(enum.Enum):
    """What became of a write to a key or a log. Only `APPLIED` is true."""

    APPLIED = 1
    MISMATCH = 2
    """The expected revision or offset was not the current one. Nothing changed."""
    FENCED = 3
    """A write with a higher fencing token came first. Nothing changed."""

    def __bool__(self) -> bool:
        return self is WriteOutcome.APPLIED


@dataclass(frozen=True, slots=True, kw_only=True)
class KeyEntry:
    """One revision of a key."""

    key: str
    value: bytes
    revision: int
    """Counts the key's changes from 1, deletions included, so it never repeats."""
    deleted: bool = False
    """Set only in a watch: this revision deleted the key, or it expired."""


@dataclass(frozen=True, slots=True, kw_only=True)
class KeyResult:
    """The answer to a put or a deletion. It is true only if the write was applied."""

    outcome: WriteOutcome
    entry: KeyEntry | None
    """The key after the call, applied or not. `None` if it does not exist."""

    def __bool__(self) -> bool:
        return bool(self.outcome)


@dataclass(frozen=True, slots=True, kw_only=True)
class KeyBatch:
    """One step of a watch of keys."""

    entries: tuple[KeyEntry, ...]
    """May be empty, when only the other fields have moved."""
    resume_token: bytes
    """Lets a later watch of the same key or prefix go on after this batch."""
    caught_up: bool
    """Whether the member has sent all that it held when the watch came to it."""


@dataclass(frozen=True, slots=True, kw_only=True)
class LockGrant:
    """One holder's tenure of a lock."""

    lock: str
    holder: str
    token: int
    """The fencing token, which is higher than that of every earlier grant."""
    value: bytes
    ttl: float
    """In seconds."""


@dataclass(frozen=True, slots=True, kw_only=True)
class AcquireResult:
    """The answer to `acquire_lock`. It is true only if the caller has the lock."""

    acquired: bool
    grant: LockGrant
    """The caller's grant, or the one that stands in the way."""

    def __bool__(self) -> bool:
        return self.acquired


@dataclass(frozen=True, slots=True, kw_only=True)
class AppendResult:
    """The answer to an append. It is true only if the entries were appended."""

    outcome: WriteOutcome
    offset: int
    """The first entry's offset if applied, and otherwise the log's next offset."""

    def __bool__(self) -> bool:
        return bool(self.outcome)


@dataclass(frozen=True, slots=True, kw_only=True)
class LogEntry:
    """An entry of a log, which is the same for every reader."""

    offset: int
    value: bytes


@dataclass(frozen=True, slots=True, kw_only=True)
class LogBounds:
    """The offsets that a log holds: from `first_offset` up to, but without, `next_offset`."""

    first_offset: int
    next_offset: int


class MemberState(enum.Enum):
    """What a member is doing, as another last heard."""

    UNKNOWN = 0
    """A state that is newer than this package."""
    SILENT = 1
    """Nothing was heard from it lately; its other fields may be stale."""
    JOINING = 2
    """It started with an empty directory and does not vote yet."""
    STARTING = 3
    """It has just restarted and is giving its peers a moment to check its directory."""
    VOTING = 4


@dataclass(frozen=True, slots=True, kw_only=True)
class MemberStatus:
    """One member, as the answering member last heard of it."""

    id: int
    peer_address: str
    state: MemberState
    suspects: tuple[int, ...]
    open_instances: int
    lag: int
    """Entries of the answering member's log that this one has not confirmed."""
    problem: str
    """Why the answering member refuses this one or cannot reach it; else empty."""


@dataclass(frozen=True, slots=True, kw_only=True)
class Status:
    """One member's view of the cluster."""

    cluster: str
    member_id: int
    """The member that answers."""
    version: str
    """Its release of yolmt."""
    algorithm: str
    """Empty until a remote algorithm has described itself."""
    algorithm_version: int
    pacing: str
    ready: bool
    not_ready_reason: str
    log_length: int
    """Decisions and retirements that the member has stored, retired ones included."""
    database_bytes: int
    quota_bytes: int
    members: tuple[MemberStatus, ...]
    """Every member, the answering one included, in order of id."""
    cluster_id: str = ""
    """The cluster's identity. Empty if the member does not know one."""

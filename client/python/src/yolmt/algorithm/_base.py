"""What an author subclasses, and what one step may see and do."""

from abc import ABC, abstractmethod
from typing import ClassVar, Generic, Protocol, TypeVar

from yolmt.algorithm._text import to_text


class HasRound(Protocol):
    """All that the kit reads of a state."""

    @property
    def round(self) -> int: ...


StateT = TypeVar("StateT", bound=HasRound)
MessageT = TypeVar("MessageT")


class Step(Generic[MessageT]):
    """One step of one process: its inputs, and the effects that it has asked for so far.

    Attributes:
        process: This process, from 1 to `process_count`.
        process_count: How many processes there are.
        majority: The smallest number that is more than half of `process_count`.
        received: The sender and the message that this step receives, if it receives one.
        suspects: The processes that seem to have crashed. It may be wrong at any time.
        runnable: Set it to get another step without a message or a change of suspects.
        sends: Each recipient and message so far. They are encoded when the step returns.
        decision: The value given to `decide`, if any.
    """

    __slots__ = (
        "decision",
        "majority",
        "process",
        "process_count",
        "received",
        "runnable",
        "sends",
        "suspects",
    )

    def __init__(
        self,
        process: int,
        process_count: int,
        received: tuple[int, MessageT] | None = None,
        suspects: frozenset[int] = frozenset(),
    ) -> None:
        self.process = process
        self.process_count = process_count
        self.majority = process_count // 2 + 1
        self.received = received
        self.suspects = suspects
        self.runnable = False
        self.sends: list[tuple[int, MessageT]] = []
        self.decision: bytes | None = None

    def send(self, recipient: int, message: MessageT) -> None:
        """Sends a message to one process, which may be this one. It arrives exactly once."""
        self.sends.append((recipient, message))

    def broadcast(self, message: MessageT) -> None:
        """Sends a message to every process, this one included."""
        self.sends += [(recipient, message) for recipient in range(1, self.process_count + 1)]

    def decide(self, value: bytes) -> None:
        """Decides. The sidecar tells the other processes and takes no further step for this one."""
        if not isinstance(value, bytes):
            raise TypeError(f"a decision must be bytes, not {type(value).__name__}")
        self.decision = value


class Algorithm(ABC, Generic[StateT, MessageT]):
    """A crash-stop consensus algorithm, subclassed as `Algorithm[State, Message]`.

    `State` needs a field `round`, counted from 1. Both types are dataclasses or `msgspec.Struct`s
    with fully annotated fields. One object serves every instance and process, so keep nothing in
    it: equal inputs must give equal steps.
    """

    name: ClassVar[str]
    """Members run together only if name and version match."""

    version: ClassVar[int] = 1
    """Change it whenever the fields or the meaning of states or messages change."""

    def max_faulty(self, process_count: int) -> int:
        """How many processes may crash: by default, any minority."""
        return (process_count - 1) // 2

    @abstractmethod
    def start(self, proposal: bytes) -> StateT:
        """The initial state for this input. A step without a message follows at once."""

    @abstractmethod
    def step(self, state: StateT, step: Step[MessageT]) -> None:
        """Takes one step: changes `state` in place, and sends and decides through `step`."""

    def state_to_text(self, state: StateT) -> str:
        """One line for traces and for `yolmt inspect`: by default, every field with its name."""
        return to_text(state)

    def message_to_text(self, message: MessageT) -> str:
        """The same for a message."""
        return to_text(message)

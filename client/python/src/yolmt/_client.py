"""The blocking client."""

import math
from collections.abc import Iterable, Iterator

from yolmt._blocking_transport import BlockingTransport, run
from yolmt._core import Core, Proposals, decided
from yolmt._errors import ClosedError
from yolmt._settings import DEFAULT_ENDPOINTS, DEFAULT_TIMEOUT_SECONDS, Settings, Tls
from yolmt._types import Decision, Outcome, Status, WatchBatch
from yolmt._watch import WatchCore


class Client:
    """A blocking client of one cluster. Threads may share it; processes may not, across a fork.

    A call is repeated, on any member, until it succeeds, fails for good, or its time-out passes.
    Each call takes a `timeout` of its own in place of the client's. Connections are made when calls
    need them.

    Args:
        endpoints: The members' `HOST:PORT` addresses, listed or joined by commas.
        timeout: Seconds that a call may take, retries included. `math.inf` waits for ever.
        tls: Turns on TLS.
        token: A bearer token. Without TLS it travels in plain text.
    """

    def __init__(
        self,
        endpoints: str | Iterable[str] = DEFAULT_ENDPOINTS,
        *,
        timeout: float = DEFAULT_TIMEOUT_SECONDS,
        tls: Tls | None = None,
        token: str | None = None,
    ) -> None:
        settings = Settings(endpoints, timeout, tls, token)
        self._transport = BlockingTransport(settings)
        self._core = Core(settings, self._transport)

    def propose(self, instance: str, value: bytes, *, timeout: float | None = None) -> Outcome:
        """Offers a value of up to 1 MiB, and returns the instance's decision."""
        return decided(run(self._core.propose(instance, value, False, timeout)))

    def propose_detached(
        self, instance: str, value: bytes, *, timeout: float | None = None
    ) -> Outcome | None:
        """Returns once one member has the proposal on disk, with the decision if there is one yet.

        That member carries the proposal on, also across its own restarts.
        """
        return run(self._core.propose(instance, value, True, timeout))

    def propose_batch(self, proposals: Proposals, *, timeout: float | None = None) -> list[Outcome]:
        """Runs up to 1,024 proposals, of 4 MiB in all, and returns their outcomes in order.

        `proposals` is a mapping or pairs. It is not a transaction: after an error, some may have
        been decided.
        """
        outcomes = run(self._core.propose_batch(proposals, False, timeout))
        return [decided(outcome) for outcome in outcomes]

    def propose_batch_detached(
        self, proposals: Proposals, *, timeout: float | None = None
    ) -> list[Outcome | None]:
        """`propose_detached` for a batch."""
        return run(self._core.propose_batch(proposals, True, timeout))

    def await_decision(self, instance: str, *, timeout: float | None = None) -> bytes:
        """Waits for the instance's value until the time-out, even if nothing is proposed yet."""
        return run(self._core.await_decision(instance, timeout))

    def get(self, instance: str, *, timeout: float | None = None) -> bytes | None:
        """Reads the instance's value without proposing. It is `None` if undecided, and may be b"".

        Linearizable: once any client has seen a decision, this never returns `None`.
        """
        return run(self._core.get(instance, timeout))

    def watch(self, prefix: str = "", *, resume_token: bytes = b"") -> "Watch":
        """Follows every decision under a prefix: those that exist, then new ones.

        With the token of a batch from an earlier watch of that prefix, it goes on after that batch.
        """
        return Watch(WatchCore(self._core, prefix, resume_token))

    def list_decisions(
        self, prefix: str = "", *, timeout: float | None = None
    ) -> Iterator[Decision]:
        """Lists the decisions under a prefix, in byte order of their names.

        Pages are fetched as they are needed, each within the time-out. A page holds what one member
        has, which may lack the newest decisions.
        """
        token = ""
        while True:
            decisions, token = run(self._core.decisions_page(prefix, token, timeout))
            yield from decisions
            if not token:
                return

    def retire(self, prefix: str, *, timeout: float | None = None) -> None:
        """Closes every name under a prefix for ever and frees its space. Needs the admin role."""
        run(self._core.retire(prefix, timeout))

    def list_retirements(self, *, timeout: float | None = None) -> Iterator[str]:
        """Lists the retired prefixes in byte order, without those that a shorter one covers."""
        token = ""
        while True:
            prefixes, token = run(self._core.retirements_page(token, timeout))
            yield from prefixes
            if not token:
                return

    def status(self, *, timeout: float | None = None) -> Status:
        """One member's view of the cluster. To choose the member, use a client of one endpoint."""
        return run(self._core.status(timeout))

    def close(self) -> None:
        """Closes the connections. Calls and watches that are under way raise `ClosedError`."""
        self._transport.close()

    def __enter__(self) -> "Client":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class Watch:
    """The batches of decisions under a prefix. Get one from `Client.watch`.

    When its member fails, hangs or loses its majority, the watch moves to another. It may then
    repeat decisions, even all of them, but it never skips one. Iteration ends when it is closed.
    """

    def __init__(self, core: WatchCore) -> None:
        self._core = core

    def next_batch(self, *, timeout: float = math.inf) -> WatchBatch:
        """Waits for the next batch. After an error, the next call goes on with nothing lost.

        The client's time-out limits only each search for a member. Raises `RetiredError` once the
        whole prefix is retired.
        """
        return run(self._core.next_batch(timeout))

    def close(self) -> None:
        """Ends the watch, also while its reader is waiting."""
        self._core.close()

    def __iter__(self) -> "Watch":
        return self

    def __next__(self) -> WatchBatch:
        try:
            return self.next_batch()
        except ClosedError:
            if self._core.closed:
                raise StopIteration from None
            raise

    def __enter__(self) -> "Watch":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

"""Every call of LogService, written once for both clients."""

from collections.abc import Iterable

from google.protobuf.message import Message

from yolmt._arguments import checked_bytes, checked_number, checked_text, optional_number
from yolmt._caller import Caller
from yolmt._errors import ProtocolError
from yolmt._resuming import ResumingStream
from yolmt._types import AppendResult, LogBounds, LogEntry
from yolmt._writes import outcome_of, write, write_options
from yolmt.v1 import log_pb2 as pb


class Logs:
    def __init__(self, caller: Caller) -> None:
        self._caller = caller

    async def append(
        self,
        log: str,
        entries: Iterable[bytes],
        expected_offset: int | None,
        fencing_token: int | None,
        timeout: float | None,
    ) -> AppendResult:
        if isinstance(entries, bytes | str):
            raise TypeError("the entries must be a list of bytes; for one entry, write [entry]")
        request = pb.AppendLogRequest(
            log=checked_text("log's name", log),
            entries=[checked_bytes("entry", entry) for entry in entries],
            expected_offset=optional_number("expected offset", expected_offset),
            options=write_options(fencing_token),
        )
        response = await write(self._caller, "AppendLog", request, pb.AppendLogResponse, timeout)
        return AppendResult(outcome=outcome_of(response.outcome), offset=response.offset)

    def read(self, log: str, offset: int, follow: bool) -> ResumingStream[LogEntry]:
        return ResumingStream(self._caller, _LogCursor(log, offset, follow))

    async def get(self, log: str, timeout: float | None) -> LogBounds:
        request = pb.GetLogRequest(log=checked_text("log's name", log))
        response = await self._caller.call("GetLog", request, pb.GetLogResponse, timeout)
        return LogBounds(first_offset=response.first_offset, next_offset=response.next_offset)

    async def trim(self, log: str, before_offset: int, timeout: float | None) -> None:
        request = pb.TrimLogRequest(
            log=checked_text("log's name", log),
            before_offset=checked_number("offset", before_offset),
        )
        await self._caller.call("TrimLog", request, pb.TrimLogResponse, timeout)


class _LogCursor:
    """Reads to the log's end first, and only then follows it.

    A member that follows an idle log says nothing, and so could not be told from one that hangs.
    """

    method = "ReadLog"
    what = "log reader"
    endless = False

    def __init__(self, log: str, offset: int, follow: bool) -> None:
        self.request = pb.ReadLogRequest(
            log=checked_text("log's name", log), offset=checked_number("offset", offset)
        )
        self._follow = follow

    @property
    def sequel(self) -> Message | None:
        if not self._follow:
            return None
        return pb.ReadLogRequest(log=self.request.log, offset=self.request.offset, follow=True)

    def advance(self, response: Message) -> list[LogEntry]:
        assert isinstance(response, pb.ReadLogResponse)
        due = self.request.offset
        if response.entries and response.offset != due:
            raise ProtocolError(f"the member sent offset {response.offset} where {due} was due")
        self.request.offset += len(response.entries)
        return [LogEntry(offset=at, value=value) for at, value in enumerate(response.entries, due)]

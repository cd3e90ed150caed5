"""Every call of KeyService, written once for both clients."""

from google.protobuf.message import Message

from yolmt._arguments import checked_bytes, checked_prefix, checked_text, optional_number, ttl_ms
from yolmt._caller import Caller
from yolmt._listing import Listing
from yolmt._resuming import ResumingStream
from yolmt._types import KeyBatch, KeyEntry, KeyResult
from yolmt._writes import outcome_of, write, write_options
from yolmt.v1 import key_pb2 as pb


class Keys:
    def __init__(self, caller: Caller) -> None:
        self._caller = caller

    async def get(self, key: str, timeout: float | None) -> KeyEntry | None:
        request = pb.GetKeyRequest(key=checked_text("key", key))
        response = await self._caller.call("GetKey", request, pb.GetKeyResponse, timeout)
        return _entry(response.entry) if response.HasField("entry") else None

    async def put(
        self,
        key: str,
        value: bytes,
        expected_revision: int | None,
        ttl: float | None,
        fencing_token: int | None,
        timeout: float | None,
    ) -> KeyResult:
        request = pb.PutKeyRequest(
            key=checked_text("key", key),
            value=checked_bytes("value", value),
            expected_revision=optional_number("expected revision", expected_revision),
            ttl_ms=0 if ttl is None else ttl_ms(ttl),
            options=write_options(fencing_token),
        )
        return _result(await write(self._caller, "PutKey", request, pb.PutKeyResponse, timeout))

    async def delete(
        self,
        key: str,
        expected_revision: int | None,
        fencing_token: int | None,
        timeout: float | None,
    ) -> KeyResult:
        request = pb.DeleteKeyRequest(
            key=checked_text("key", key),
            expected_revision=optional_number("expected revision", expected_revision),
            options=write_options(fencing_token),
        )
        response = await write(self._caller, "DeleteKey", request, pb.DeleteKeyResponse, timeout)
        return _result(response)

    def entries(self, prefix: str, timeout: float | None) -> Listing[KeyEntry]:
        request = pb.ListKeysRequest(prefix=checked_prefix(prefix))
        return Listing(
            self._caller, "ListKeys", request, lambda page: map(_entry, page.entries), timeout
        )

    def watch_key(self, key: str, resume_token: bytes) -> ResumingStream[KeyBatch]:
        request = pb.WatchKeysRequest(key=checked_text("key", key))
        return ResumingStream(self._caller, _KeyCursor(request, resume_token))

    def watch_prefix(self, prefix: str, resume_token: bytes) -> ResumingStream[KeyBatch]:
        request = pb.WatchKeysRequest(prefix=checked_prefix(prefix))
        return ResumingStream(self._caller, _KeyCursor(request, resume_token))


class _KeyCursor:
    """Drops the revisions of a single key that a second member repeats.

    For a prefix that would take a revision for every key, and so memory without a limit.
    """

    method = "WatchKeys"
    what = "watch"
    endless = True
    sequel = None

    def __init__(self, request: pb.WatchKeysRequest, resume_token: bytes) -> None:
        self.request = request
        self.request.resume_token = checked_bytes("resume token", resume_token)
        self._revision = 0

    def advance(self, response: Message) -> list[KeyBatch]:
        assert isinstance(response, pb.WatchKeysResponse)
        self.request.resume_token = response.resume_token
        entries = tuple(_entry(each) for each in response.entries if each.revision > self._revision)
        if entries and self.request.HasField("key"):
            self._revision = entries[-1].revision
        batch = KeyBatch(
            entries=entries, resume_token=response.resume_token, caught_up=response.caught_up
        )
        return [batch]


def _entry(entry: pb.KeyEntry) -> KeyEntry:
    return KeyEntry(
        key=entry.key, value=entry.value, revision=entry.revision, deleted=entry.deleted
    )


def _result(response: pb.PutKeyResponse | pb.DeleteKeyResponse) -> KeyResult:
    entry = _entry(response.entry) if response.HasField("entry") else None
    return KeyResult(outcome=outcome_of(response.outcome), entry=entry)

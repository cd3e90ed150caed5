"""What makes a write to a key or a log safe to repeat."""

import os

from google.protobuf.message import Message

from yolmt._arguments import optional_number
from yolmt._caller import Caller, ResponseT
from yolmt._errors import NO_ANSWER, OutcomeUnknownError, ProtocolError
from yolmt._types import WriteOutcome
from yolmt.v1 import write_pb2 as pb

# Members know a request id for 60 s, or for 262,144 writes of one key or log if that is shorter.
# A retry after that could be applied a second time.
RETRY_SECONDS = 10.0

_REQUEST_ID_BYTES = 16


def write_options(fencing_token: int | None) -> pb.WriteOptions:
    """Options with a new request id. A token of 0 is refused, since it would skip the check."""
    return pb.WriteOptions(
        request_id=os.urandom(_REQUEST_ID_BYTES),
        fencing_token=optional_number("fencing token", fencing_token, least=1),
    )


async def write(
    caller: Caller,
    method: str,
    request: Message,
    response_type: type[ResponseT],
    timeout: float | None,
) -> ResponseT:
    """Repeats one request, with its one id, only while the members still know that id."""
    limit = min(caller.timeout(timeout), RETRY_SECONDS)
    try:
        return await caller.call(method, request, response_type, limit)
    except NO_ANSWER as error:
        raise OutcomeUnknownError(f"the outcome of the write is unknown: {error}") from error


def outcome_of(number: int) -> WriteOutcome:
    try:
        return WriteOutcome(number)
    except ValueError:
        raise ProtocolError(f"the member's answer has the unknown outcome {number}") from None

from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Optional as _Optional

DESCRIPTOR: _descriptor.FileDescriptor

class WriteOutcome(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    WRITE_OUTCOME_UNSPECIFIED: _ClassVar[WriteOutcome]
    WRITE_OUTCOME_APPLIED: _ClassVar[WriteOutcome]
    WRITE_OUTCOME_MISMATCH: _ClassVar[WriteOutcome]
    WRITE_OUTCOME_FENCED: _ClassVar[WriteOutcome]
WRITE_OUTCOME_UNSPECIFIED: WriteOutcome
WRITE_OUTCOME_APPLIED: WriteOutcome
WRITE_OUTCOME_MISMATCH: WriteOutcome
WRITE_OUTCOME_FENCED: WriteOutcome

class WriteOptions(_message.Message):
    __slots__ = ("request_id", "fencing_token")
    REQUEST_ID_FIELD_NUMBER: _ClassVar[int]
    FENCING_TOKEN_FIELD_NUMBER: _ClassVar[int]
    request_id: bytes
    fencing_token: int
    def __init__(self, request_id: _Optional[bytes] = ..., fencing_token: _Optional[int] = ...) -> None: ...

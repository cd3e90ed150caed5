from yolmt.v1 import write_pb2 as _write_pb2
from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class AppendLogRequest(_message.Message):
    __slots__ = ("log", "entries", "expected_offset", "options")
    LOG_FIELD_NUMBER: _ClassVar[int]
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    EXPECTED_OFFSET_FIELD_NUMBER: _ClassVar[int]
    OPTIONS_FIELD_NUMBER: _ClassVar[int]
    log: str
    entries: _containers.RepeatedScalarFieldContainer[bytes]
    expected_offset: int
    options: _write_pb2.WriteOptions
    def __init__(self, log: _Optional[str] = ..., entries: _Optional[_Iterable[bytes]] = ..., expected_offset: _Optional[int] = ..., options: _Optional[_Union[_write_pb2.WriteOptions, _Mapping]] = ...) -> None: ...

class AppendLogResponse(_message.Message):
    __slots__ = ("outcome", "offset")
    OUTCOME_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    outcome: _write_pb2.WriteOutcome
    offset: int
    def __init__(self, outcome: _Optional[_Union[_write_pb2.WriteOutcome, str]] = ..., offset: _Optional[int] = ...) -> None: ...

class ReadLogRequest(_message.Message):
    __slots__ = ("log", "offset", "follow")
    LOG_FIELD_NUMBER: _ClassVar[int]
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    FOLLOW_FIELD_NUMBER: _ClassVar[int]
    log: str
    offset: int
    follow: bool
    def __init__(self, log: _Optional[str] = ..., offset: _Optional[int] = ..., follow: bool = ...) -> None: ...

class ReadLogResponse(_message.Message):
    __slots__ = ("offset", "entries")
    OFFSET_FIELD_NUMBER: _ClassVar[int]
    ENTRIES_FIELD_NUMBER: _ClassVar[int]
    offset: int
    entries: _containers.RepeatedScalarFieldContainer[bytes]
    def __init__(self, offset: _Optional[int] = ..., entries: _Optional[_Iterable[bytes]] = ...) -> None: ...

class GetLogRequest(_message.Message):
    __slots__ = ("log",)
    LOG_FIELD_NUMBER: _ClassVar[int]
    log: str
    def __init__(self, log: _Optional[str] = ...) -> None: ...

class GetLogResponse(_message.Message):
    __slots__ = ("first_offset", "next_offset")
    FIRST_OFFSET_FIELD_NUMBER: _ClassVar[int]
    NEXT_OFFSET_FIELD_NUMBER: _ClassVar[int]
    first_offset: int
    next_offset: int
    def __init__(self, first_offset: _Optional[int] = ..., next_offset: _Optional[int] = ...) -> None: ...

class TrimLogRequest(_message.Message):
    __slots__ = ("log", "before_offset")
    LOG_FIELD_NUMBER: _ClassVar[int]
    BEFORE_OFFSET_FIELD_NUMBER: _ClassVar[int]
    log: str
    before_offset: int
    def __init__(self, log: _Optional[str] = ..., before_offset: _Optional[int] = ...) -> None: ...

class TrimLogResponse(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

from google.protobuf.internal import containers as _containers
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from typing import ClassVar as _ClassVar, Iterable as _Iterable, Mapping as _Mapping, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class DescribeRequest(_message.Message):
    __slots__ = ("process_count",)
    PROCESS_COUNT_FIELD_NUMBER: _ClassVar[int]
    process_count: int
    def __init__(self, process_count: _Optional[int] = ...) -> None: ...

class DescribeResponse(_message.Message):
    __slots__ = ("name", "version", "max_faulty")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    MAX_FAULTY_FIELD_NUMBER: _ClassVar[int]
    name: str
    version: int
    max_faulty: int
    def __init__(self, name: _Optional[str] = ..., version: _Optional[int] = ..., max_faulty: _Optional[int] = ...) -> None: ...

class StepRequest(_message.Message):
    __slots__ = ("inputs",)
    INPUTS_FIELD_NUMBER: _ClassVar[int]
    inputs: _containers.RepeatedCompositeFieldContainer[StepInput]
    def __init__(self, inputs: _Optional[_Iterable[_Union[StepInput, _Mapping]]] = ...) -> None: ...

class StepResponse(_message.Message):
    __slots__ = ("outputs",)
    OUTPUTS_FIELD_NUMBER: _ClassVar[int]
    outputs: _containers.RepeatedCompositeFieldContainer[StepOutput]
    def __init__(self, outputs: _Optional[_Iterable[_Union[StepOutput, _Mapping]]] = ...) -> None: ...

class StepInput(_message.Message):
    __slots__ = ("process_count", "process", "proposal", "state", "received", "suspects")
    PROCESS_COUNT_FIELD_NUMBER: _ClassVar[int]
    PROCESS_FIELD_NUMBER: _ClassVar[int]
    PROPOSAL_FIELD_NUMBER: _ClassVar[int]
    STATE_FIELD_NUMBER: _ClassVar[int]
    RECEIVED_FIELD_NUMBER: _ClassVar[int]
    SUSPECTS_FIELD_NUMBER: _ClassVar[int]
    process_count: int
    process: int
    proposal: bytes
    state: bytes
    received: Envelope
    suspects: _containers.RepeatedScalarFieldContainer[int]
    def __init__(self, process_count: _Optional[int] = ..., process: _Optional[int] = ..., proposal: _Optional[bytes] = ..., state: _Optional[bytes] = ..., received: _Optional[_Union[Envelope, _Mapping]] = ..., suspects: _Optional[_Iterable[int]] = ...) -> None: ...

class StepOutput(_message.Message):
    __slots__ = ("state", "sends", "decision", "round", "runnable")
    STATE_FIELD_NUMBER: _ClassVar[int]
    SENDS_FIELD_NUMBER: _ClassVar[int]
    DECISION_FIELD_NUMBER: _ClassVar[int]
    ROUND_FIELD_NUMBER: _ClassVar[int]
    RUNNABLE_FIELD_NUMBER: _ClassVar[int]
    state: bytes
    sends: _containers.RepeatedCompositeFieldContainer[Envelope]
    decision: bytes
    round: int
    runnable: bool
    def __init__(self, state: _Optional[bytes] = ..., sends: _Optional[_Iterable[_Union[Envelope, _Mapping]]] = ..., decision: _Optional[bytes] = ..., round: _Optional[int] = ..., runnable: bool = ...) -> None: ...

class Envelope(_message.Message):
    __slots__ = ("peer", "payload")
    PEER_FIELD_NUMBER: _ClassVar[int]
    PAYLOAD_FIELD_NUMBER: _ClassVar[int]
    peer: int
    payload: bytes
    def __init__(self, peer: _Optional[int] = ..., payload: _Optional[bytes] = ...) -> None: ...

class ToTextRequest(_message.Message):
    __slots__ = ("blobs",)
    BLOBS_FIELD_NUMBER: _ClassVar[int]
    blobs: _containers.RepeatedCompositeFieldContainer[Blob]
    def __init__(self, blobs: _Optional[_Iterable[_Union[Blob, _Mapping]]] = ...) -> None: ...

class ToTextResponse(_message.Message):
    __slots__ = ("texts",)
    TEXTS_FIELD_NUMBER: _ClassVar[int]
    texts: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, texts: _Optional[_Iterable[str]] = ...) -> None: ...

class Blob(_message.Message):
    __slots__ = ("state", "message")
    STATE_FIELD_NUMBER: _ClassVar[int]
    MESSAGE_FIELD_NUMBER: _ClassVar[int]
    state: bytes
    message: bytes
    def __init__(self, state: _Optional[bytes] = ..., message: _Optional[bytes] = ...) -> None: ...

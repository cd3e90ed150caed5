"""The Connect project's own client against a member's plain HTTP form."""

import sys

import pytest

if sys.version_info < (3, 11):
    pytest.skip("connectrpc needs Python 3.11", allow_module_level=True)

from connectrpc.client import ConnectClientSync
from connectrpc.code import Code
from connectrpc.compat import google_protobuf_binary_codec, google_protobuf_json_codec
from connectrpc.errors import ConnectError
from connectrpc.method import IdempotencyLevel, MethodInfo, StreamType
from pyqwest import HTTPVersion, SyncClient, SyncHTTPTransport

from harness import PATIENCE
from yolmt.v1 import consensus_pb2, key_pb2, write_pb2

MODULES = {"ConsensusService": consensus_pb2, "KeyService": key_pb2}


@pytest.fixture(params=[HTTPVersion.HTTP1, HTTPVersion.HTTP2], ids=["http1", "http2"])
def http_client(request):
    with SyncHTTPTransport(http_version=request.param) as transport:
        yield SyncClient(transport)


@pytest.fixture(params=[google_protobuf_json_codec, google_protobuf_binary_codec])
def call(request, http_client, cluster):
    """Calls `SERVICE/METHOD` with a request of the given fields, compressed as by default."""
    address = f"http://{cluster.endpoints[0]}"
    client = ConnectClientSync(address, codec=request.param(), http_client=http_client)

    def call(path, timeout=PATIENCE, **fields):
        service, name = path.split("/")
        method = MethodInfo(
            name=name,
            service_name=f"yolmt.v1.{service}",
            input=getattr(MODULES[service], f"{name}Request"),
            output=getattr(MODULES[service], f"{name}Response"),
            idempotency_level=IdempotencyLevel.UNKNOWN,
            stream_type=StreamType.UNARY,
        )
        message, timeout_ms = method.input(**fields), int(timeout * 1000)
        return client.execute_unary(request=message, method=method, timeout_ms=timeout_ms)

    return call


def test_rivals_get_one_decision(call, prefix):
    name, value = f"{prefix}é", bytes(range(256)) * 4096
    assert not call("ConsensusService/GetDecision", instance=name).HasField("decision")
    assert call("ConsensusService/Propose", instance=name, value=value).chosen
    lost = call("ConsensusService/Propose", instance=name, value=b"rival")
    assert (lost.chosen, lost.decision.instance, lost.decision.value) == (False, name, value)
    assert len(call("ConsensusService/GetStatus").members) == 3


def test_a_condition_is_kept(call, prefix):
    outcomes = [call("KeyService/PutKey", key=prefix, expected_revision=0).outcome for _ in "ab"]
    assert outcomes == [write_pb2.WRITE_OUTCOME_APPLIED, write_pb2.WRITE_OUTCOME_MISMATCH]


def test_errors_keep_their_code_and_message(call, prefix):
    call("ConsensusService/RetirePrefix", prefix=prefix)
    for instance, code, words in [
        ("", Code.INVALID_ARGUMENT, "0 bytes long"),
        (f"{prefix}a", Code.FAILED_PRECONDITION, "retired"),
    ]:
        with pytest.raises(ConnectError, match=words) as raised:
            call("ConsensusService/Propose", instance=instance)
        assert raised.value.code == code
    with pytest.raises(ConnectError) as raised:
        call("ConsensusService/AwaitDecision", timeout=0.05, instance=f"never/{prefix}")
    assert raised.value.code == Code.DEADLINE_EXCEEDED

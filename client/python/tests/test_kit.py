"""The kit, through its gRPC service."""

import contextlib
import enum
import pickle
import subprocess
import sys
import threading
from dataclasses import dataclass
from typing import Any, NamedTuple

import grpc
import pytest
from msgspec import Struct

from harness import EXAMPLE, PATIENCE, wait_for
from yolmt.algorithm import Algorithm, AlgorithmServer
from yolmt.v1 import algorithm_pb2 as pb
from yolmt.v1.algorithm_pb2_grpc import AlgorithmServiceStub, AlgorithmTextServiceStub


@dataclass
class State:
    value: bytes
    round: int = 7


class Ping(Struct, tag=True):
    pass


class Pong(Struct, tag=True):
    suspects: set[int]


class Puppet(Algorithm[State, Ping | Pong]):
    """Does what its input says."""

    name = "puppet"
    version = 3

    def __init__(self):
        self.spinning = set()

    def start(self, proposal):
        return State(proposal)

    def step(self, state, step):
        match state.value, step.received:
            case b"raise-secret", _:
                raise KeyError(state.value)
            case b"exit", _:
                sys.exit()
            case b"wrong-state", _:
                state.value = "text"
            case b"wrong-message", _:
                step.send(1, "text")
            case b"wrong-decision", _:
                step.decide(None)
            case b"spin", _:
                self.spin()
            case _, None:
                step.broadcast(Ping())
                step.runnable = True
            case _, (sender, Ping()):
                step.send(sender, Pong(set(step.suspects)))
            case _, (_, Pong(suspects)):
                step.decide(bytes(sorted(suspects)))

    def spin(self):
        self.spinning.add(threading.get_ident())
        try:
            while True:
                pass
        finally:
            self.spinning.remove(threading.get_ident())


@contextlib.contextmanager
def stub_of(address):
    with grpc.insecure_channel(address, [("grpc.max_receive_message_length", -1)]) as channel:
        yield AlgorithmServiceStub(channel)


@pytest.fixture
def puppet():
    return Puppet()


@pytest.fixture
def stub(puppet):
    with AlgorithmServer(puppet, "127.0.0.1:0") as server, stub_of(server.address) as stub:
        yield stub


def request(**fields):
    return pb.StepRequest(inputs=[pb.StepInput(process_count=3, process=2, **fields)])


def step(stub, **fields):
    return stub.Step(request(**fields), timeout=PATIENCE).outputs[0]


def test_describe(stub):
    described = [stub.Describe(pb.DescribeRequest(process_count=n)) for n in range(1, 6)]
    assert {(each.name, each.version) for each in described} == {("puppet", 3)}
    assert [each.max_faulty for each in described] == [0, 0, 1, 1, 2]


@pytest.mark.parametrize("suspects", [[], [1, 3]])
def test_a_step_carries_every_field(stub, suspects):
    first = step(stub, proposal=b"")
    assert (first.round, first.runnable, first.HasField("decision")) == (7, True, False)
    assert [send.peer for send in first.sends] == [1, 2, 3]

    second = step(stub, state=first.state, received=first.sends[2], suspects=suspects)
    assert ([send.peer for send in second.sends], second.runnable) == ([3], False)

    third = step(stub, state=second.state, received=second.sends[0])
    assert (third.HasField("decision"), third.decision) == (True, bytes(suspects))


def texts(algorithm, *blobs):
    with (
        AlgorithmServer(algorithm, "127.0.0.1:0") as server,
        grpc.insecure_channel(server.address) as channel,
    ):
        request = pb.ToTextRequest(blobs=blobs)
        return AlgorithmTextServiceStub(channel).ToText(request, timeout=PATIENCE).texts


def test_states_and_messages_are_described_with_no_help_from_the_author(stub, puppet):
    first = step(stub, proposal=b"<" + bytes(1 << 20) + b">")
    pong = step(stub, state=first.state, received=first.sends[0], suspects=[3, 1]).sends[0]
    blobs = pb.Blob(state=first.state), pb.Blob(state=b"garbage"), pb.Blob(message=pong.payload)
    zeros = r"\x00" * 11
    assert texts(puppet, *blobs) == [
        f"State(value=b'<{zeros}'...b'{zeros}>' (1048578 bytes), round=7)",
        "",
        "Pong(suspects={1, 3})",
    ]

    class Terse(Puppet):
        def state_to_text(self, state):
            return f"in round {state.round}"

    assert texts(Terse(), blobs[0]) == ["in round 7"]


def test_long_values_are_shortened_at_any_depth(puppet):
    class Pair(NamedTuple):
        phase: enum.Enum
        values: dict

    pair = Pair(enum.Enum("Phase", ["IDLE"]).IDLE, {1: [(None, "a" * 49)]})
    assert puppet.message_to_text(pair) == (
        "Pair(phase=IDLE, values={1: [(None, 'aaaaaaaaaaaa'...'aaaaaaaaaaaa' (49 characters))]})"
    )


def test_the_largest_state_goes_through(stub):
    assert len(step(stub, proposal=bytes(16 << 20)).state) > 16 << 20


@pytest.mark.parametrize(
    ("fields", "summary", "logged"),
    [
        ({"proposal": b"raise-secret"}, "KeyError at test_kit.py:", "raise KeyError"),
        ({"proposal": b"exit"}, "SystemExit", "sys.exit()"),
        ({"proposal": b"wrong-state"}, "TypeError", "state does not match its annotations"),
        ({"proposal": b"wrong-message"}, "TypeError", "message does not match its annotations"),
        ({"proposal": b"wrong-decision"}, "TypeError", "a decision must be bytes"),
        ({"state": pickle.dumps(State(b""))}, "Error", "msgspec"),
    ],
)
def test_a_bad_step_fails_only_its_call(stub, caplog, fields, summary, logged):
    for _ in range(2):
        with pytest.raises(grpc.RpcError) as raised:
            step(stub, **fields)
        assert raised.value.code() == grpc.StatusCode.INTERNAL
        assert summary in raised.value.details()
        assert "secret" not in raised.value.details()
    assert logged in caplog.text
    assert len(caplog.records) == 1
    assert step(stub, proposal=b"fine").runnable


def test_an_endless_step_ends_with_its_call(stub, puppet):
    call = stub.Step.future(request(proposal=b"spin"))
    wait_for("the step to spin", lambda: puppet.spinning)
    call.cancel()
    wait_for("the step to end", lambda: not puppet.spinning)
    assert step(stub, proposal=b"fine").runnable


@dataclass
class Nested:
    voters: dict[int, list[set[bytes]]]


@pytest.mark.parametrize(
    ("message", "cause"),
    [(Nested, "repeatable order"), (Any, "Any"), (list, "Any"), (threading.Event, "Event")],
)
def test_types_that_would_not_come_back_the_same_are_refused(message, cause):
    class Bad(Algorithm[State, message]):
        name, start, step = "bad", Puppet.start, Puppet.step

    with pytest.raises(TypeError, match=f"message type cannot be stored: .*{cause}"):
        AlgorithmServer(Bad(), "127.0.0.1:0")


def test_an_algorithm_needs_a_name_and_its_types():
    class Bare(Algorithm):
        start, step = Puppet.start, Puppet.step

    with pytest.raises(TypeError, match="`name`"):
        AlgorithmServer(Bare(), "127.0.0.1:0")
    Bare.name = "bare"
    with pytest.raises(TypeError, match=r"Algorithm\[State, Message\]"):
        AlgorithmServer(Bare(), "127.0.0.1:0")


@pytest.mark.parametrize("listen", ["7601", ":7601", "http://127.0.0.1:1", "127.0.0.1:65536"])
def test_a_bad_address_is_refused(listen):
    with pytest.raises(ValueError, match="HOST:PORT or unix"):
        AlgorithmServer(Puppet(), listen)


def test_the_program_refuses_a_busy_port_and_ends_on_sigterm(run_algorithm):
    first = run_algorithm(EXAMPLE, "--listen", "127.0.0.1:0")
    command = [sys.executable, EXAMPLE, "--listen", first.address()]
    second = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert second.returncode == 1
    assert f"error: cannot listen on {first.address()}" in second.stderr
    first.child.terminate()
    assert first.child.wait(PATIENCE) == 0

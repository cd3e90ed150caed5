"""The retry rules, against scripted servers that answer as no sound member would on demand."""

import itertools
import threading
import time

import grpc
import pytest

import yolmt
from harness import PATIENCE, error_at_time_out
from scripted import ended
from yolmt._failover import backoff
from yolmt.v1 import consensus_pb2 as pb


def test_backoff_is_random_and_grows_to_a_limit():
    assert len({backoff(1) for _ in range(20)}) > 1
    assert 0.025 <= backoff(1) <= 0.05 < backoff(3) <= 0.2
    assert 0.5 <= backoff(10**6) <= 1


@pytest.mark.parametrize("code", [grpc.StatusCode.UNAVAILABLE, grpc.StatusCode.RESOURCE_EXHAUSTED])
def test_retries_back_off(connect, fake, code):
    times = []

    def get(request, context):
        times.append(time.monotonic())
        if len(times) < 4:
            context.abort(code, "not now")
        return pb.GetDecisionResponse()

    assert connect(fake(GetDecision=get)).get("a") is None
    pauses = [later - earlier for earlier, later in itertools.pairwise(times)]
    assert all(pause >= least for pause, least in zip(pauses, [0.025, 0.05, 0.1], strict=True))


def test_a_time_out_names_each_endpoint_and_its_cause(connect, fake):
    joining = fake(GetDecision=lambda _, c: c.abort(grpc.StatusCode.UNAVAILABLE, "still joining"))
    stranger = fake(GetDecision=lambda _, c: c.abort(grpc.StatusCode.UNIMPLEMENTED, ""))
    client = connect([joining, stranger])
    error = error_at_time_out(lambda t: client.get("a", timeout=t))
    assert isinstance(error, yolmt.UnavailableError)
    assert f"{joining}: still joining" in str(error)
    assert f"{stranger}: it does not serve this call" in str(error)


def test_a_call_that_hangs_on_a_live_connection_is_overtaken(connect, fake):
    arrivals, cancelled = itertools.count(), threading.Event()

    def get(request, context):
        if next(arrivals) == 0:
            ended(context).wait()
            cancelled.set()
        return pb.GetDecisionResponse()

    client = connect([fake(GetDecision=get), fake(GetDecision=get)])
    assert client.get("a") is None
    assert cancelled.wait(PATIENCE)


def test_malformed_answers_are_errors(connect, fake):
    address = fake(
        Propose=lambda *_: pb.ProposeResponse(),
        ProposeBatch=lambda *_: pb.ProposeBatchResponse(),
        AwaitDecision=lambda *_: pb.AwaitDecisionResponse(),
    )
    client = connect(address)
    with pytest.raises(yolmt.ProtocolError, match="no decision"):
        client.propose("a", b"v")
    with pytest.raises(yolmt.ProtocolError, match="no decision"):
        client.await_decision("a")
    with pytest.raises(yolmt.ProtocolError, match="0 results for 1"):
        client.propose_batch({"a": b"v"})


def test_unknown_member_states_and_more_pages_are_taken(connect, fake):
    address = fake(
        GetStatus=lambda *_: pb.GetStatusResponse(members=[pb.MemberStatus(state=99)]),
        ListRetirements=lambda request, _: pb.ListRetirementsResponse(
            prefixes=[request.page_token or "a"], next_page_token="" if request.page_token else "b"
        ),
    )
    client = connect(address)
    assert client.status().members[0].state is yolmt.MemberState.UNKNOWN
    assert list(client.list_retirements()) == ["a", "b"]


def test_a_watch_moves_on_with_its_token_and_survives_a_time_out(connect, fake):
    requests, release = [], threading.Event()

    def watch_decisions(server):
        def respond(request, context):
            requests.append((server, request.resume_token))
            if not request.resume_token:
                yield pb.WatchDecisionsResponse(resume_token=b"1")
                return
            yield pb.WatchDecisionsResponse(resume_token=b"2")
            release.wait(PATIENCE)
            yield pb.WatchDecisionsResponse(resume_token=b"3")
            ended(context).wait()

        return respond

    watch = connect([fake(WatchDecisions=watch_decisions(server)) for server in "ab"]).watch()
    assert [next(watch).resume_token for _ in range(2)] == [b"1", b"2"]
    with pytest.raises(yolmt.DeadlineExceededError):
        watch.next_batch(timeout=0.05)
    release.set()
    assert next(watch).resume_token == b"3"
    assert [token for _, token in requests] == [b"", b"1"]
    assert requests[0][0] != requests[1][0]

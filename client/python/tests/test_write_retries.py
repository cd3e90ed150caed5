"""How writes are repeated and their errors told apart, against scripted servers."""

import math

import pytest
from grpc import StatusCode

import yolmt
from scripted import refuse
from yolmt.v1 import key_pb2, log_pb2, write_pb2

APPLIED = write_pb2.WRITE_OUTCOME_APPLIED


def test_a_write_keeps_its_request_id_and_the_next_gets_another(connect, fake):
    ids, deadlines = [], []

    def second_time(response):
        def answer(request, context):
            ids.append(request.options.request_id)
            deadlines.append(context.time_remaining())
            if len(ids) % 2:
                context.abort(StatusCode.UNAVAILABLE, "not now")
            return response(outcome=APPLIED)

        return answer

    methods = {
        "PutKey": second_time(key_pb2.PutKeyResponse),
        "DeleteKey": second_time(key_pb2.DeleteKeyResponse),
        "AppendLog": second_time(log_pb2.AppendLogResponse),
    }
    client = connect([fake(**methods), fake(**methods)], timeout=math.inf)
    for _ in range(2):
        assert client.put_key("a", b"v")
        assert client.delete_key("a", timeout=600)
        assert client.append_log("a", [b"v"])
    assert ids[0::2] == ids[1::2]
    assert len(set(ids)) == 6
    # 10 s of retries, and the second by which a member's deadline follows the client's.
    assert max(deadlines) < 11.5


@pytest.mark.parametrize(("limit", "timeout"), [(0.1, math.inf), (10, 0.1)])
def test_a_write_without_an_answer_has_an_unknown_outcome(
    connect, fake, monkeypatch, limit, timeout
):
    monkeypatch.setattr("yolmt._writes.RETRY_SECONDS", limit)
    client = connect(fake(PutKey=refuse(StatusCode.UNAVAILABLE)))
    with pytest.raises(yolmt.OutcomeUnknownError, match=r"is unknown: .* 0\.1 s") as raised:
        client.put_key("a", b"v", timeout=timeout)
    assert isinstance(raised.value.__cause__, yolmt.UnavailableError | yolmt.DeadlineExceededError)


def test_a_member_that_is_too_old_is_not_a_retirement(connect, fake):
    address = fake(
        PutKey=refuse(StatusCode.FAILED_PRECONDITION, "member 3 is too old"),
        GetKey=refuse(StatusCode.FAILED_PRECONDITION, 'the name lies under the retired prefix "a"'),
    )
    client = connect(address)
    with pytest.raises(yolmt.UnsupportedError, match="member 3"):
        client.put_key("a", b"v")
    with pytest.raises(yolmt.RetiredError):
        client.get_key("a")


def test_an_outcome_that_the_client_does_not_know_is_an_error(connect, fake):
    client = connect(fake(PutKey=lambda *_: key_pb2.PutKeyResponse()))
    with pytest.raises(yolmt.ProtocolError, match="unknown outcome 0"):
        client.put_key("a", b"v")

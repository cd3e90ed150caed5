"""A client never mixes two clusters."""

import shutil
from functools import partial

import pytest

import yolmt
from harness import KINDS, PATIENCE, Cluster, all_at_once
from scripted import ended
from yolmt.v1 import consensus_pb2 as pb


@pytest.fixture(scope="module")
def other(tmp_path_factory):
    """A second cluster, of the same name."""
    with Cluster(tmp_path_factory.mktemp("other"), 1) as cluster:
        yield cluster


@pytest.fixture
def patient_survey(monkeypatch):
    """On a busy machine an endpoint could miss the usual wait."""
    monkeypatch.setattr("yolmt._survey._GRACE_SECONDS", PATIENCE)


def every_call(client, name):
    return [
        partial(client.propose, name, b"v"),
        partial(client.propose_batch_detached, {name: b"v"}),
        partial(client.put_key, name, b"v"),
        partial(client.append_log, name, [b"v"]),
        partial(client.acquire_lock, name),
        partial(client.retire, name),
        partial(client.get, name),
        client.status,
        lambda: list(client.list_decisions(name)),
        lambda: next(client.watch(name)),
        lambda: next(client.read_log(name)),
    ]


def refusal(call):
    with pytest.raises(yolmt.DifferentClusterError) as raised:
        call()
    return str(raised.value)


def assert_untouched(cluster, name):
    with yolmt.Client(cluster.endpoints, timeout=PATIENCE) as client:
        assert [client.get(name), client.get_key(name), client.get_lock(name)] == [None] * 3
        assert client.get_log(name).next_offset == 0


@pytest.mark.usefixtures("patient_survey")
def test_a_mixed_list_is_refused_before_any_write(connect, cluster, other, prefix):
    ids = [connect(each.endpoints).status().cluster_id for each in (cluster, other)]
    assert [len(each) for each in set(ids)] == [32, 32]
    client = connect(cluster.endpoints + other.endpoints)
    for message in all_at_once(partial(refusal, call) for call in every_call(client, prefix)):
        assert all(text in message for text in (*ids, other.endpoints[0], "different clusters"))
    assert_untouched(cluster, prefix)
    assert_untouched(other, prefix)


def test_an_endpoint_that_was_down_is_never_written_to(connect, cluster, other, proxy, prefix):
    own, late = proxy(lambda: cluster.endpoints[0]), proxy(lambda: other.endpoints[0])
    late.passing.clear()
    client = connect([late.address, own.address])
    assert client.propose(prefix + "first", b"v").chosen
    late.passing.set()
    own.close()
    assert late.address in refusal(partial(client.propose, prefix, b"v"))
    assert_untouched(other, prefix)


def test_a_restart_goes_unnoticed_and_a_replacement_is_reported(connect_as, tmp_path):
    with Cluster(tmp_path, 1) as cluster:
        (member,) = cluster.members
        writers = [connect_as(kind, cluster.endpoints) for kind in KINDS]
        watches = [connect_as(kind, cluster.endpoints).watch() for kind in KINDS]
        for client, watch in zip(writers, watches, strict=True):
            client.get("a")
            next(watch)

        member.kill()
        member.start()
        for client, watch in zip(writers, watches, strict=True):
            assert client.propose("a", b"old").chosen
            assert next(batch for batch in watch if batch.decisions).decisions[0].value == b"old"

        member.kill()
        shutil.rmtree(tmp_path / "data-1")
        member.start()
        assert connect_as("blocking", cluster.endpoints).propose("a", b"new").chosen

        def read_on(watch):
            for batch in watch:
                assert not batch.decisions

        calls = [call for client in writers for call in every_call(client, "b")]
        calls += [partial(read_on, watch) for watch in watches]
        for message in all_at_once(partial(refusal, call) for call in calls):
            assert "has been replaced" in message
        assert_untouched(cluster, "b")


@pytest.mark.usefixtures("patient_survey")
def test_members_without_an_identity_are_told_apart_by_name(connect, fake):
    names = ["red", "blue"]
    statuses = [lambda *_, at=at: pb.GetStatusResponse(cluster=names[at]) for at in (0, 1)]
    client = connect([fake(GetStatus=status) for status in statuses])
    assert "to 'blue'" in refusal(partial(client.propose, "a", b"v"))
    # The second cluster may only have gone down.
    names[1] = "red"
    refusal(partial(client.propose, "a", b"v"))


def test_an_identity_that_comes_with_an_upgrade_is_sent_from_then_on(connect, fake):
    sent, cluster_id = [], "7" * 32

    def get(_, context):
        sent.append(dict(context.invocation_metadata()).get("yolmt-cluster-id"))
        context.send_initial_metadata([("yolmt-cluster-id", cluster_id)])
        return pb.GetDecisionResponse()

    client = connect(fake(GetDecision=get))
    client.get("a")
    client.get("a")
    assert sent == [None, cluster_id]


def test_first_calls_share_one_survey_and_a_hung_endpoint_fails_none(connect, fake):
    asked = []

    def hang(_, context):
        asked.append(1)
        ended(context).wait()
        return pb.GetStatusResponse()

    client = connect([fake(GetStatus=hang), fake(GetDecision=lambda *_: pb.GetDecisionResponse())])
    assert all_at_once([partial(client.get, "a")] * 20) == [None] * 20
    assert len(asked) < 10

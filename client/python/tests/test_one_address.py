"""Clients leave a member that has lost its peers, even if one address is all that they have."""

import itertools
import threading
from functools import partial

import pytest
from grpc import StatusCode

import yolmt
from harness import KINDS, PATIENCE, Cluster, all_at_once, wait_for
from scripted import ended, refuse
from yolmt.v1 import consensus_pb2 as pb


@pytest.fixture(autouse=True)
def search_for(monkeypatch):
    """Sets how long listings and watches look for a majority. At first they do not give up."""

    def search_for(seconds):
        for module in ("_listing", "_resuming"):
            monkeypatch.setattr(f"yolmt.{module}._SEARCH_SECONDS", seconds)

    search_for(PATIENCE)
    return search_for


@pytest.fixture
def balancer(proxy):
    """An address whose first two connections go to `bad`, and all later ones to `good`."""
    return lambda bad, good: (
        proxy(itertools.chain([bad, bad], itertools.repeat(good)).__next__).address
    )


def until(stream, condition):
    return next(item for item in stream if condition(item))


def test_every_call_and_stream_leaves_a_cut_off_member(connect_as, balancer, tmp_path, search_for):
    with Cluster(tmp_path, can_cut=True) as cluster:
        bad, good, _ = cluster.endpoints
        writer = connect_as("blocking", good)
        writer.append_log("old/log", [b"old"])
        held = {kind: writer.acquire_lock(kind, ttl=600).grant for kind in KINDS}
        freed = writer.acquire_lock("freed", ttl=600).grant

        def tied(kind, endpoints=None):
            def connected():
                client = connect_as(kind, endpoints or balancer(bad, good))
                return client if client.status().member_id == 1 else None

            return wait_for("a client at member 1", connected)

        def checks(kind):
            """Each has a client of its own, so that none is moved on by another's calls."""

            def call(check, endpoints=None):
                return partial(check, tied(kind, endpoints))

            def stream(start, condition):
                opened = start(tied(kind))
                next(opened)
                return partial(until, opened, condition)

            def lists_the_new(client):
                return [each.value for each in client.list_decisions("new/")] == [b"v"]

            return [
                call(lambda client: client.propose(kind, b"v").chosen),
                call(lambda client: client.get("new/a") == b"v"),
                call(lambda client: client.await_decision("new/a") == b"v"),
                call(lambda client: client.put_key(kind, b"v")),
                call(lambda client: client.acquire_lock(kind)),
                call(lists_the_new),
                call(lists_the_new, cluster.endpoints),
                call(lambda client: list(client.list_keys("new/"))),
                call(lambda client: list(client.list_retirements()) == ["gone/"]),
                stream(lambda client: client.watch("new/"), lambda batch: batch.decisions),
                stream(lambda client: client.watch_keys("new/"), lambda batch: batch.entries),
                stream(lambda client: client.read_log("old/log", follow=True), lambda _: True),
                partial(lambda watch: next(watch) is None, started(tied(kind).watch_lock("freed"))),
            ]

        def started(watch):
            assert next(watch) == freed
            return watch

        tasks = [task for kind in KINDS for task in checks(kind)]
        cluster.cut_off(1)
        all_at_once(
            [
                partial(writer.propose, "new/a", b"v"),
                partial(writer.put_key, "new/key", b"v"),
                partial(writer.append_log, "old/log", [b"new"]),
                partial(writer.retire, "gone/"),
                *(
                    partial(writer.release_lock, it.lock, it.token)
                    for it in (freed, *held.values())
                ),
            ]
        )
        results = all_at_once(tasks)
        assert all(results), results

        # With no other member to turn to, what the member holds is better than nothing.
        search_for(0)
        alone = [connect_as(kind, bad) for kind in KINDS]
        listings = [partial(list, client.list_decisions("new/")) for client in alone]
        watches = [client.watch("new/").next_batch for client in alone]
        with pytest.warns(RuntimeWarning, match="may be out of date"):
            results = all_at_once(listings + watches)
        assert results[:2] == [[], []]
        assert [batch.decisions for batch in results[2:]] == [(), ()]


def test_a_member_that_sends_nobody_away_is_left_too(connect_as, balancer, fake):
    """The first release keeps calls and connections open, and lists what it holds."""
    new = pb.Decision(instance="a", value=b"v")

    def silent_watch(_, context):
        yield pb.WatchDecisionsResponse()
        ended(context).wait()

    def client(kind):
        bad = fake(
            GetStatus=lambda *_: pb.GetStatusResponse(ready=False),
            Propose=lambda _, context: ended(context).wait() and pb.ProposeResponse(),
            GetDecision=refuse(StatusCode.UNAVAILABLE),
            ListDecisions=lambda *_: pb.ListDecisionsResponse(),
            WatchDecisions=silent_watch,
        )
        return connect_as(kind, balancer(bad, good))

    good = fake(
        Propose=lambda *_: pb.ProposeResponse(decision=new, chosen=True),
        GetDecision=lambda *_: pb.GetDecisionResponse(decision=new),
        ListDecisions=lambda *_: pb.ListDecisionsResponse(decisions=[new]),
        WatchDecisions=lambda *_: iter([pb.WatchDecisionsResponse(decisions=[new])]),
    )
    checks = [
        lambda client: client.propose("a", b"v").chosen,
        lambda client: client.get("a"),
        lambda client: list(client.list_decisions()),
        lambda client: until(client.watch(), lambda batch: batch.decisions),
    ]
    assert all(all_at_once(partial(check, client(kind)) for check in checks for kind in KINDS))


def test_a_listing_distrusts_a_member_that_has_not_noticed_yet(connect, fake):
    asked = threading.Event()

    def stale(*_):
        asked.set()
        return pb.ListRetirementsResponse()

    def ready(*_):
        return pb.GetStatusResponse(ready=True)

    def current(_, context):
        if not asked.is_set():
            context.abort(StatusCode.UNAVAILABLE, "ask the other one first")
        return pb.ListRetirementsResponse(prefixes=["a"])

    def no_majority(_, context):
        asked.wait(PATIENCE)
        context.abort(StatusCode.UNAVAILABLE, "no majority")

    bad = fake(GetStatus=ready, GetDecision=no_majority, ListRetirements=stale)
    good = fake(GetDecision=lambda *_: pb.GetDecisionResponse(), ListRetirements=current)
    assert list(connect([bad, good]).list_retirements()) == ["a"]


def test_a_proposal_without_a_majority_still_ends_in_a_time_out(connect, fake):
    def propose(_, context):
        context.set_trailing_metadata([("yolmt-no-majority", "true")])
        context.abort(StatusCode.UNAVAILABLE, "cannot reach a majority")

    def reports_the_cause():
        with pytest.raises(yolmt.DeadlineExceededError) as raised:
            client.propose("a", b"v", timeout=0.2)
        return "cannot reach a majority" in str(raised.value)

    client = connect(fake(Propose=propose))
    wait_for("a refusal within the time-out", reports_the_cause)

"""What both clients share, and their calls for decisions, against a real cluster."""

import asyncio
import importlib.resources
import inspect
import math
from concurrent.futures import ThreadPoolExecutor

import pytest

import yolmt
from harness import PATIENCE, ROOT, Cluster, error_at_time_out, wait_for
from yolmt import Decision, Outcome


def waiters(cluster):
    return sum(member.metric("yolmt_waiters") for member in cluster.members)


def test_the_package_is_an_installed_and_typed_wheel():
    package = importlib.resources.files("yolmt")
    assert not str(package).startswith(str(ROOT / "client"))
    assert package.joinpath("py.typed").is_file()


@pytest.mark.parametrize("kind", ["Client", "Watch", "KeyWatch", "Lock", "LockWatch", "LogReader"])
def test_both_kinds_have_the_same_methods_and_parameters(kind):
    pair = getattr(yolmt, kind), getattr(yolmt, f"Async{kind}")
    blocking, asynchronous = (
        {
            name: list(inspect.signature(method).parameters.values())
            for name, method in inspect.getmembers(cls, inspect.isfunction)
            if name == "__init__" or not name.startswith("_")
        }
        for cls in pair
    )
    assert blocking == asynchronous


def test_the_first_proposal_wins(client, prefix):
    assert client.get(prefix) is None
    assert client.propose(prefix, b"first") == Outcome(value=b"first", chosen=True)
    assert client.propose(prefix, b"second") == Outcome(value=b"first", chosen=False)
    assert client.get(prefix) == client.await_decision(prefix, timeout=math.inf) == b"first"


@pytest.mark.parametrize("value", [b"", bytes(range(256)) * 4096], ids=["empty", "largest"])
def test_values_come_back_exactly(client, prefix, value):
    name = prefix + "näme\0\n🗳"
    assert client.propose(name, value) == Outcome(value=value, chosen=True)
    assert client.get(name) == value


def test_detached_proposals_are_decided(client, prefix):
    won = Outcome(value=b"v", chosen=True)
    assert client.propose_detached(prefix + "a", b"v") in (None, won)
    assert client.propose_batch_detached({prefix + "b": b"v"}) in ([None], [won])
    assert client.await_decision(prefix + "a") == client.await_decision(prefix + "b") == b"v"


def test_a_batch_keeps_its_order(client, prefix):
    client.propose(prefix + "b", b"old")
    outcomes = client.propose_batch((prefix + name, name.encode()) for name in "cba")
    assert [(o.value, o.chosen) for o in outcomes] == [(b"c", True), (b"old", False), (b"a", True)]


def test_listing_crosses_pages(connect, cluster, prefix):
    client = connect(cluster.endpoints[0])
    values = {f"{prefix}{number}": bytes([number]) * 400_000 for number in range(5)}
    client.propose_batch(values)

    def listed():
        return [(each.instance, each.value) for each in client.list_decisions(prefix)]

    wait_for("the whole listing", lambda: listed() == list(values.items()))


def test_a_retired_prefix_is_closed(connect, cluster, prefix):
    client = connect(cluster.endpoints[0])
    watch = client.watch(prefix)
    watch.next_batch()
    client.retire(prefix)
    wait_for("the retirement", lambda: prefix in list(client.list_retirements()))
    with pytest.raises(yolmt.RetiredError, match=prefix):
        client.propose(prefix + "a", b"v")
    with pytest.raises(yolmt.RetiredError):
        list(watch)


def test_status(connect, cluster):
    status = connect(cluster.endpoints[1]).status()
    assert (status.cluster, status.member_id, status.algorithm) == ("yolmt", 2, "indulgent")
    assert [member.id for member in status.members] == [1, 2, 3]
    assert status.members[1].state is yolmt.MemberState.VOTING


def test_a_watch_sends_old_then_new_and_resumes(connect, cluster, prefix):
    client = connect(cluster.endpoints[0])

    def next_decisions(watch):
        return next(batch for batch in watch if batch.decisions)

    client.propose(prefix + "old", b"1")
    watch = client.watch(prefix)
    assert next_decisions(watch).decisions == (Decision(instance=prefix + "old", value=b"1"),)
    client.propose(prefix + "new", b"2")
    batch = next_decisions(watch)
    assert batch.decisions == (Decision(instance=prefix + "new", value=b"2"),)
    assert batch.caught_up
    watch.close()
    assert list(watch) == []

    client.propose(prefix + "later", b"3")
    resumed = client.watch(prefix, resume_token=batch.resume_token)
    assert next_decisions(resumed).decisions == (Decision(instance=prefix + "later", value=b"3"),)


def test_bad_requests_name_their_cause(client, prefix):
    with pytest.raises(yolmt.InvalidArgumentError, match="0 bytes long"):
        client.propose("", b"v")
    with pytest.raises(yolmt.InvalidArgumentError, match="value"):
        client.propose(prefix, bytes(2**20 + 1))
    with pytest.raises(yolmt.InvalidArgumentError, match="UTF-8"):
        client.get("\ud800")
    with pytest.raises(yolmt.InvalidArgumentError, match="token"):
        client.watch(prefix, resume_token=b"nonsense").next_batch()
    with pytest.raises(yolmt.TooLargeError):
        client.propose_batch({f"{prefix}{number}": bytes(2**20) for number in range(5)})
    for value in ("text", None):
        with pytest.raises(TypeError, match="value must be bytes"):
            client.propose(prefix, value)
    with pytest.raises(TypeError, match="prefix must be str"):
        client.watch(None)
    with pytest.raises(ValueError, match="positive"):
        client.get(prefix, timeout=math.nan)
    assert client.get(prefix) is None


def test_a_wait_times_out_and_leaves_no_waiter(client, cluster, prefix):
    with pytest.raises(yolmt.DeadlineExceededError, match="no answer yet"):
        client.await_decision(prefix, timeout=0.1)
    wait_for("the waiters to go", lambda: waiters(cluster) == 0)


def test_closing_ends_calls_and_watches(client, cluster, prefix):
    closed_watch, open_watch = client.watch(prefix), client.watch(prefix)
    closed_watch.next_batch()
    open_watch.next_batch()
    with ThreadPoolExecutor() as pool:
        ends = pool.submit(list, closed_watch)
        fail = [pool.submit(list, open_watch), pool.submit(client.await_decision, prefix)]
        wait_for("the waiter", lambda: waiters(cluster))
        closed_watch.close()
        assert not any(batch.decisions for batch in ends.result(PATIENCE))
        client.close()
        assert all(isinstance(each.exception(PATIENCE), yolmt.ClosedError) for each in fail)
    with pytest.raises(yolmt.ClosedError):
        client.get(prefix)


def test_threads_that_share_a_client_get_one_winner(cluster, prefix):
    with yolmt.Client(cluster.endpoints, timeout=PATIENCE) as client, ThreadPoolExecutor(8) as pool:
        outcomes = list(pool.map(lambda n: client.propose(prefix, bytes([n])), range(64)))
    assert sum(outcome.chosen for outcome in outcomes) == 1
    assert len({outcome.value for outcome in outcomes}) == 1


def test_tasks_run_together_and_can_be_cancelled(cluster, prefix, loop):
    async def scenario():
        async with (
            yolmt.AsyncClient(cluster.endpoints, timeout=PATIENCE) as client,
            client.watch(prefix) as watch,
        ):
            await watch.next_batch()
            tasks = [
                asyncio.ensure_future(c) for c in (client.await_decision(prefix), anext(watch))
            ]
            await asyncio.to_thread(wait_for, "the waiter", lambda: waiters(cluster))
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await asyncio.to_thread(wait_for, "the waiter to go", lambda: not waiters(cluster))

            missing = {f"{prefix}{number}" for number in range(200)}
            outcomes = await asyncio.gather(*(client.propose(name, b"v") for name in missing))
            assert all(outcome.chosen for outcome in outcomes)
            while missing:
                missing -= {each.instance for each in (await watch.next_batch()).decisions}

    asyncio.run_coroutine_threadsafe(scenario(), loop).result(PATIENCE)


def test_a_member_at_capacity_is_overloaded(connect, tmp_path):
    with Cluster(tmp_path, 1, lambda _: ("--max-waiters", 1)) as cluster:
        client = connect(cluster.endpoints)
        with ThreadPoolExecutor() as pool:
            pool.submit(client.await_decision, "a")
            wait_for("the waiter", lambda: waiters(cluster))
            try:
                error = error_at_time_out(lambda t: client.await_decision("b", timeout=t))
            finally:
                client.close()
    assert isinstance(error, yolmt.OverloadedError)
    assert "wait" in str(error)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"endpoints": []}, "at least one"),
        ({"endpoints": "localhost"}, "HOST:PORT"),
        ({"endpoints": "localhost:65536"}, "HOST:PORT"),
        ({"timeout": 0}, "positive"),
        ({"token": "secret\n"}, "line break"),
    ],
)
def test_bad_settings_are_refused(settings, cause):
    for kind in (yolmt.Client, yolmt.AsyncClient):
        with pytest.raises(ValueError, match=cause) as raised:
            kind(**settings)
        assert "secret" not in str(raised.value)

"""Both clients at once, on real members that die, freeze and lose their majority."""

from concurrent.futures import ThreadPoolExecutor

import pytest

import yolmt
from harness import PATIENCE, Cluster, error_at_time_out, wait_for


@pytest.fixture
def own_cluster(tmp_path):
    with Cluster(tmp_path) as cluster:
        yield cluster


@pytest.fixture
def clients_of(connect_as):
    """A client of each kind that begins at the cluster's first member."""

    def clients(cluster):
        def connected(kind):
            client = connect_as(kind, cluster.endpoints)
            return client if client.status().member_id == 1 else None

        return [wait_for("a client", lambda k=k: connected(k)) for k in ("blocking", "asyncio")]

    return clients


def read_until(watch, names):
    missing = set(names)
    while missing:
        missing -= {each.instance for each in watch.next_batch(timeout=PATIENCE).decisions}


@pytest.mark.parametrize("fault", ["kill", "freeze"])
def test_calls_waits_and_watches_leave_a_bad_member(own_cluster, clients_of, fault):
    victim = own_cluster.members[0]
    clients = clients_of(own_cluster)
    watches = [client.watch() for client in clients]
    clients[0].propose("before", b"v")
    for watch in watches:
        read_until(watch, ["before"])

    with ThreadPoolExecutor(6) as pool:
        waits = [pool.submit(client.await_decision, "after") for client in clients]
        wait_for("the waiters", lambda: victim.metric("yolmt_waiters") == 2)
        getattr(victim, fault)()

        reads = [pool.submit(read_until, watch, ["after"]) for watch in watches]
        assert all(pool.map(lambda client: client.propose("after", b"v").chosen, clients))
        assert [wait.result() for wait in waits] == [b"v", b"v"]
        for read in reads:
            read.result()
    assert all(client.status().member_id != 1 for client in clients)


def test_a_minority_fails_calls_and_a_restart_heals_them(own_cluster, clients_of):
    clients = clients_of(own_cluster)
    watches = [client.watch() for client in clients]
    clients[0].propose("old", b"v")
    for watch in watches:
        read_until(watch, ["old"])

    for member in own_cluster.members[1:]:
        member.kill()
    for client in clients:
        assert client.get("old") == b"v"
        assert client.propose_detached("detached", b"v") is None
        with pytest.raises(yolmt.DeadlineExceededError):
            client.propose("new", b"v", timeout=0.1)

    own_cluster.members[0].kill()
    for client in clients:
        error = error_at_time_out(lambda t, client=client: client.get("old", timeout=t))
        assert isinstance(error, yolmt.UnavailableError)
        assert all(endpoint in str(error) for endpoint in own_cluster.endpoints)

    for member in own_cluster.members:
        member.start()
    for client, watch in zip(clients, watches, strict=True):
        assert client.propose("new", b"v").chosen
        read_until(watch, ["detached", "new"])

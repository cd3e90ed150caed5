"""Both clients at once, on real members that die, freeze and lose their majority."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import yolmt
from harness import KINDS, PATIENCE, Cluster, error_at_time_out, wait_for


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

        return [wait_for("a client", lambda k=k: connected(k)) for k in KINDS]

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


def test_acknowledged_writes_count_once_while_members_are_killed(own_cluster, clients_of):
    clients = clients_of(own_cluster)
    stop = threading.Event()
    increments, appended = [], {}

    def write(client, writer):
        while not stop.is_set():
            entry = client.get_key("counter")
            value = str(int(entry.value) + 1).encode()
            if client.put_key("counter", value, expected_revision=entry.revision):
                increments.append(int(value))
            # With no condition, only the request id keeps a retry from counting twice.
            line = b"%d %d" % (writer, len(appended))
            appended[client.append_log("log", [line]).offset] = line

    def make_progress():
        goal = len(increments) + 10
        wait_for("more increments", lambda: len(increments) >= goal or stop.is_set())

    clients[0].put_key("counter", b"0")
    watches = [client.watch_key("counter") for client in clients]
    readers = [client.read_log("log", follow=True) for client in clients]
    with ThreadPoolExecutor(4) as pool, clients[0].lock("a") as a, clients[1].lock("b") as b:
        writers = [pool.submit(write, clients[number % 2], number) for number in range(4)]
        for writer in writers:
            writer.add_done_callback(lambda _: stop.set())
        try:
            make_progress()
            revisions = [[each.revision for each in next(watch).entries] for watch in watches]
            read = [[next(reader)] for reader in readers]
            own_cluster.members[0].kill()
            make_progress()
            own_cluster.members[0].start()
            own_cluster.wait_until_ready()
            own_cluster.members[1].kill()
            make_progress()
        finally:
            stop.set()
        for writer in writers:
            writer.result()
        assert [clients[0].get_lock(name) for name in "ab"] == [a.grant, b.grant]

    counter = clients[0].get_key("counter")
    assert sorted(increments) == list(range(1, int(counter.value) + 1))
    assert clients[0].get_log("log").next_offset == len(appended)
    for reader, entries in zip(readers, read, strict=True):
        entries += [reader.next_entry(timeout=PATIENCE) for _ in range(len(appended) - 1)]
        assert [(each.offset, each.value) for each in entries] == sorted(appended.items())
    for watch, seen in zip(watches, revisions, strict=True):
        while counter.revision not in seen:
            seen += [each.revision for each in watch.next_batch(timeout=PATIENCE).entries]
        assert seen == sorted(set(seen))


def test_a_lock_outlives_a_frozen_member_and_is_lost_without_a_majority(own_cluster, clients_of):
    clients = clients_of(own_cluster)
    first, second, _ = own_cluster.members
    told = []
    blocks = [
        client.lock(name, ttl=3, on_lost=lambda name=name: told.append(name))
        for client, name in zip(clients, "ab", strict=True)
    ]
    locks = [block.__enter__() for block in blocks]
    first.freeze()
    assert not locks[0].wait_lost(timeout=3)
    assert locks[1].held

    second.kill()
    assert all(lock.wait_lost(timeout=3) for lock in locks)
    wait_for("both owners to be told", lambda: sorted(told) == ["a", "b"])
    first.thaw()
    for block in blocks:
        with pytest.raises(yolmt.LockLostError, match="renew"):
            block.__exit__(None, None, None)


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

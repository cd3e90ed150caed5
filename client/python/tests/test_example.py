"""The example algorithms: under random schedules, and with real members that are killed."""

import random
import threading
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest

import yolmt
from broken_algorithms import HurfinRaynal, IgnoresLocks, SmallQuorum, State, Step, Vote
from checking import PAXOS
from harness import EXAMPLE, LARGEST_INPUT_BYTES, PATIENCE, Cluster, wait_for
from hurfin_raynal import Tally
from paxos import Paxos


def crash_stop_run(algorithm, count, seed):
    """Wild suspicion, then crashes and a sound detector. Returns the decided values."""
    rng = random.Random(seed)
    states = {process: algorithm.start(bytes([process])) for process in range(1, count + 1)}
    inboxes = {process: [] for process in states}
    decided = set()

    def take_step(process, suspects):
        inbox = inboxes[process]
        received = inbox.pop(rng.randrange(len(inbox))) if inbox else None
        step = Step(process, count, received, frozenset(suspects))
        algorithm.step(states[process], step)
        for recipient, message in step.sends:
            inboxes[recipient].append((process, message))
        if step.decision is not None:
            decided.add(step.decision)
            del states[process]

    for _ in range(rng.randrange(40 * count)):
        if states:
            take_step(rng.choice(list(states)), [p for p in inboxes if rng.random() < 0.6])
    crashed = rng.sample(list(inboxes), algorithm.max_faulty(count))
    for inbox in inboxes.values():
        inbox[:] = [each for each in inbox if each[0] not in crashed or rng.random() < 0.5]
    for _ in range(1000 * count):
        if decided:
            break
        take_step(rng.choice([process for process in states if process not in crashed]), crashed)
    return decided


@pytest.mark.parametrize("example", [HurfinRaynal, Paxos])
@pytest.mark.parametrize("count", range(1, 10))
def test_every_size_decides_one_proposed_value(example, count):
    for seed in range(100):
        (value,) = crash_stop_run(example(), count, seed)
        assert 1 <= value[0] <= count


@pytest.mark.parametrize("broken", [SmallQuorum, IgnoresLocks])
def test_those_schedules_can_break_agreement(broken):
    assert any(len(crash_stop_run(broken(), 3, seed)) > 1 for seed in range(5000))


def test_a_process_that_is_far_behind_keeps_each_value_once():
    state, value = State(values=[b"own"]), bytes(1 << 20)
    for number in range(2, 50):
        HurfinRaynal().step(state, Step(2, 3, (3, Vote(number, "next", value))))
    assert len(state.tallies) == 49
    assert len(msgspec.msgpack.encode(state)) < 2 << 20


def test_the_largest_inputs_of_the_largest_cluster_keep_a_step_within_its_limits():
    values = [bytes([process]) * LARGEST_INPUT_BYTES for process in range(9)]
    # One vote short of a split round, so that the step casts both of its votes.
    state = State(values=values, tallies={1: Tally(next={3, 4, 5, 6})})
    step = Step(2, 9, (1, Vote(1, "current", values[0])))
    HurfinRaynal().step(state, step)
    sizes = [len(msgspec.msgpack.encode(message)) for _, message in step.sends]
    assert len(sizes) == 18
    assert max(sizes) <= 3 << 20
    assert sum(sizes) <= 32 << 20
    assert len(msgspec.msgpack.encode(state)) <= 16 << 20


def test_keys_locks_and_logs_run_on_it(run_algorithm, socket_dir, tmp_path):
    url = f"unix://{socket_dir}/socket"
    run_algorithm(EXAMPLE, "--listen", url)
    with (
        Cluster(tmp_path, 3, lambda _: ("--algorithm-endpoint", url)) as cluster,
        yolmt.Client(cluster.endpoints, timeout=PATIENCE) as client,
    ):
        assert client.status().algorithm == "hurfin-raynal"
        largest = bytes(range(256)) * 4096
        assert client.put_key("key", largest, expected_revision=0)
        assert client.append_log("log", [largest])
        abandoned = client.acquire_lock("lock", ttl=0.5).grant

        cluster.members[0].kill()
        with client.lock("lock", timeout=PATIENCE) as lock:
            assert lock.token > abandoned.token
            assert client.get_key("key").value == largest
            assert client.put_key("key", b"new", expected_revision=1, fencing_token=lock.token)
            assert client.append_log("log", [b"new"], fencing_token=lock.token).offset == 1
        assert not client.put_key("key", b"stale", fencing_token=abandoned.token)
        assert client.get_key("key").value == b"new"
        assert [entry.value for entry in client.read_log("log")] == [largest, b"new"]
        assert client.get_lock("lock") is None


@pytest.mark.parametrize(("example", "name"), [(EXAMPLE, "hurfin-raynal"), (PAXOS, "paxos")])
def test_members_agree_while_sidecars_and_algorithms_are_killed(
    run_algorithm, socket_dir, host, tmp_path, example, name
):
    listens = [f"unix://{socket_dir}/1", f"unix://{socket_dir}/2", host.address()]
    urls = [*listens[:2], f"http://{listens[2]}"]
    algorithms = [run_algorithm(example, "--listen", listen) for listen in listens]
    stop = threading.Event()
    seen = [{}, {}, {}]

    def race(rival):
        """Every rival proposes its own value for the same names."""
        with yolmt.Client(cluster.endpoints, timeout=PATIENCE) as client:
            while not stop.is_set():
                names = [f"{len(seen[rival]) + offset:07}" for offset in range(10)]
                outcomes = client.propose_batch(
                    (name, f"{name}/{rival}".encode()) for name in names
                )
                seen[rival].update(zip(names, (each.value for each in outcomes), strict=True))

    def make_progress():
        # Two batches, since the first may have been decided before the fault.
        goal = max(map(len, seen)) + 20
        wait_for("more decisions", lambda: min(map(len, seen)) >= goal or stop.is_set())

    with (
        Cluster(tmp_path, 3, lambda n: ("--algorithm-endpoint", urls[n - 1])) as cluster,
        ThreadPoolExecutor() as pool,
    ):
        members = cluster.members
        rivals = [pool.submit(race, rival) for rival in range(3)]
        for rival in rivals:
            rival.add_done_callback(lambda _: stop.set())
        try:
            make_progress()
            for victims in ([algorithms[0]], [members[1]], [algorithms[2], members[2]]):
                for victim in victims:
                    victim.kill()
                make_progress()
                for victim in victims:
                    victim.start()
                cluster.wait_until_ready()
            for victim in algorithms + members:
                victim.kill()
            for victim in members + algorithms:
                victim.start()
            make_progress()
        finally:
            stop.set()
        for rival in rivals:
            rival.result()

        decided = max(seen, key=len)
        assert all(each.items() <= decided.items() for each in seen)
        assert all(value.startswith(f"{name}/".encode()) for name, value in decided.items())
        for endpoint in cluster.endpoints:
            with yolmt.Client(endpoint, timeout=PATIENCE) as client:
                assert client.status().algorithm == name
                wait_for(
                    "the member to hold every decision",
                    lambda c=client: {d.instance: d.value for d in c.list_decisions()} == decided,
                )


POISONED = f"""
import sys
sys.path.insert(0, {str(EXAMPLE.parent)!r})
from hurfin_raynal import HurfinRaynal, serve

class Poisoned(HurfinRaynal):
    def start(self, proposal):
        assert proposal != b"poison"
        while proposal == b"loop":
            pass
        return super().start(proposal)

serve(Poisoned())
"""


def test_bad_instances_stop_no_others_and_go_on_once_mended(run_algorithm, socket_dir, tmp_path):
    url = f"unix://{socket_dir}/socket"
    algorithm = run_algorithm("-c", POISONED, "--listen", url)
    options = ("--algorithm-endpoint", url, "--algorithm-timeout", "1s")
    with (
        Cluster(tmp_path, 3, lambda _: options) as cluster,
        yolmt.Client(cluster.endpoints[0], timeout=PATIENCE) as client,
    ):
        member = cluster.members[0]
        client.propose_batch_detached({"a": b"1", "raises": b"poison", "b": b"2"})
        assert [client.await_decision(name) for name in "ab"] == [b"1", b"2"]
        wait_for("the log line", lambda: "raises" in member.output())
        assert member.metric('yolmt_algorithm_failures_total{kind="failed"}')
        assert "AssertionError" in algorithm.output()

        client.propose_batch_detached({"hangs": b"loop", "c": b"3"})
        assert client.await_decision("c") == b"3"
        wait_for("the interruption", lambda: "Abandoned" in algorithm.output())
        assert "poison" not in member.output()

        algorithm.kill()
        run_algorithm(EXAMPLE, "--listen", url)
        assert [client.await_decision(name) for name in ("raises", "hangs")] == [b"poison", b"loop"]

"""What people type: endpoints, truth tests, patterns and `timeout=None`."""

import asyncio
import re

import pytest

import yolmt
from harness import PATIENCE


def test_endpoints_are_spelled_as_on_the_command_line(connect, cluster):
    a, b, c = cluster.endpoints
    for endpoints in (f" {a}, {b} ,,{c},", f"{a} {b}\n\t{c}", [f"{a},{b}", "", c], f"HTTP://{a}//"):
        assert connect(endpoints).status().cluster == "yolmt"
    yolmt.Client("https://a.example.:1/ under_score:2 [::1]:3", tls=yolmt.Tls()).close()


@pytest.mark.parametrize(
    ("endpoints", "cause"),
    [
        ("host host: [::1] http://host 10.0.0.1", "lacks a port"),
        ("7701 :7701", "lacks a host"),
        ("host:0 host:65536 host:x host:+1", "is not HOST:PORT with a port from 1 to 65535"),
        ("::1 ::1:7701 [1]:1 grpc://a:1 dns:///a:1 a:1/b u@a:1 a:1;b:1 1=a:1", "is not HOST:PORT"),
        ("https://host:1", "needs CA certificates"),
    ],
)
def test_a_bad_endpoint_is_named_with_its_fault(endpoints, cause):
    for endpoint in endpoints.split():
        with pytest.raises(ValueError, match=re.escape(f"endpoint {endpoint!r} {cause}")):
            yolmt.Client(f"good:1,{endpoint}")


def test_a_scheme_must_agree_with_the_tls_settings():
    with pytest.raises(ValueError, match="plain text, but TLS is configured"):
        yolmt.Client("http://host:1", tls=yolmt.Tls())


def test_a_result_that_is_true_for_a_loser_warns(client, prefix):
    client.propose(prefix, b"winner")
    batch = client.propose_batch({prefix: b"loser"})
    for result in (
        client.propose(prefix, b"loser"),
        client.propose_detached(prefix, b"loser"),
        client.propose_batch_detached({prefix: b"loser"}),
        batch,
        batch[0],
    ):
        with pytest.warns(RuntimeWarning, match=r"lost: test .*`\.chosen`") as warned:
            assert bool(result)
        assert warned[0].filename == __file__
    assert batch == [yolmt.Outcome(value=b"winner", chosen=False)]


def test_a_lock_as_a_truth_value_warns(cluster, prefix):
    with (
        yolmt.Client(cluster.endpoints, timeout=PATIENCE) as client,
        client.lock(prefix) as lock,
        pytest.warns(RuntimeWarning, match=r"test `\.held`"),
    ):
        assert bool(lock)


@pytest.mark.parametrize("pattern", ["*", "job-?/", "[a-z]/"])
def test_a_prefix_that_looks_like_a_pattern_warns_and_is_taken_as_it_is(client, prefix, pattern):
    client.propose(prefix + "a", b"v")
    for call in (
        lambda text: list(client.list_decisions(text)),
        lambda text: list(client.list_keys(text)),
        client.watch,
        client.watch_keys,
        client.retire,
    ):
        with pytest.warns(RuntimeWarning, match="is no pattern"):
            call(prefix + pattern)
    assert client.get(prefix + "a") == b"v"
    with pytest.raises(yolmt.RetiredError):
        client.propose(prefix + pattern, b"v")


def test_a_warning_points_at_the_awaiting_line(cluster, prefix):
    async def retire():
        async with yolmt.AsyncClient(cluster.endpoints, timeout=PATIENCE) as client:
            await client.retire(prefix + "*")

    with pytest.warns(RuntimeWarning) as warned:
        asyncio.run(retire())
    assert warned[0].filename == __file__


def test_a_time_out_of_none_is_the_default(connect, cluster, prefix):
    with pytest.raises(yolmt.DeadlineExceededError, match=r"0\.05 s"):
        connect(cluster.endpoints, timeout=0.05).await_decision(prefix, timeout=None)
    client = connect(cluster.endpoints, timeout=None)
    assert client.get(prefix) is None
    with pytest.raises(TypeError, match=r"math\.inf waits for ever"):
        client.watch(prefix).next_batch(timeout=None)

"""Locks, with both clients, against a real cluster."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import yolmt
from harness import PATIENCE


def test_a_block_holds_the_lock_and_others_see_it(client, prefix):
    watch = client.watch_lock(prefix)
    assert watch.next_grant() is None
    with client.lock(prefix, ttl=30, value=b"here") as lock:
        lock.check()
        assert (lock.grant.lock, lock.grant.value, lock.grant.ttl) == (prefix, b"here", 30)
        assert client.get_lock(prefix) == watch.next_grant(timeout=PATIENCE) == lock.grant
        with (
            pytest.raises(yolmt.LockHeldError, match="is held by") as raised,
            client.lock(prefix, wait=False),
        ):
            pytest.fail("two holders")
        assert raised.value.grant == lock.grant
    assert client.get_lock(prefix) is None
    assert watch.next_grant(timeout=PATIENCE) is None
    assert not lock.held
    with pytest.raises(yolmt.LockLostError, match="released"):
        lock.check()


def test_an_error_in_the_block_passes_through_and_frees_the_lock(client, prefix):
    with pytest.raises(KeyError), client.lock(prefix):
        raise KeyError
    assert client.get_lock(prefix) is None


def test_a_lock_outlasts_its_ttl_and_a_waiter_gives_up(client, prefix):
    with client.lock(prefix, ttl=1.5) as lock:
        with pytest.raises(yolmt.DeadlineExceededError, match=r"not granted within 1\.8 s"):
            client.acquire_lock(prefix, ttl=60, timeout=1.8)
        assert client.get_lock(prefix) == lock.grant
    assert client.acquire_lock(prefix, timeout=30)


def test_contenders_take_turns_with_rising_tokens(client, prefix):
    inside, tokens = threading.Lock(), []

    def take_turn(_):
        with client.lock(prefix, timeout=PATIENCE) as lock:
            assert inside.acquire(blocking=False)
            assert client.get_lock(prefix) == lock.grant
            tokens.append(lock.token)
            inside.release()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(take_turn, range(12)))
    assert tokens == sorted(set(tokens))


def test_an_owner_learns_that_its_lock_was_taken_away(client, prefix):
    told = threading.Event()

    def own():
        with client.lock(prefix, ttl=1.5, on_lost=told.set) as lock:
            client.release_lock(prefix, lock.token)
            assert lock.wait_lost(timeout=PATIENCE)
            assert told.wait(PATIENCE)
            assert not lock.held

    with pytest.raises(yolmt.LockLostError, match="another client has released it"):
        own()


def test_a_grant_that_nobody_renews_passes_on_after_its_ttl(client, prefix):
    first = client.acquire_lock(prefix, ttl=0.5, holder="first")
    renewed_at = time.monotonic()
    assert client.renew_lock(prefix, first.grant.token)
    second = client.acquire_lock(prefix, holder="second", timeout=PATIENCE)
    assert time.monotonic() - renewed_at >= 0.5
    assert second.grant.token > first.grant.token
    assert not client.renew_lock(prefix, first.grant.token)

    client.release_lock(prefix, first.grant.token)
    refused = client.acquire_lock(prefix, holder="first", wait=False)
    assert not refused
    assert refused.grant == second.grant
    assert client.acquire_lock(prefix, holder="second", wait=False) == second


def test_a_blocked_event_loop_does_not_hide_a_loss(cluster, prefix):
    async def scenario():
        async with (
            yolmt.AsyncClient(cluster.endpoints) as client,
            client.lock(prefix, ttl=0.5) as lock,
        ):
            time.sleep(0.46)  # the fault under test
            assert not lock.held

    with pytest.raises(yolmt.LockLostError, match=r"no renewal succeeded for 0\.45 s"):
        asyncio.run(scenario())


def test_a_loss_can_cancel_the_owning_task(cluster, prefix):
    async def own(client):
        async with client.lock(prefix, ttl=0.5, on_lost=asyncio.current_task().cancel) as lock:
            await client.release_lock(prefix, lock.token)
            await asyncio.sleep(PATIENCE)

    async def scenario():
        async with yolmt.AsyncClient(cluster.endpoints) as client:
            owner = asyncio.create_task(own(client))
            await asyncio.wait([owner])
            return owner

    assert asyncio.run(scenario()).cancelled()


def test_bad_requests_name_their_cause(client, prefix):
    for arguments, error, cause in [
        ({"ttl": 0.499}, yolmt.InvalidArgumentError, "500"),
        ({"value": bytes(4097)}, yolmt.InvalidArgumentError, "value"),
        ({"ttl": -1}, ValueError, "TTL must be above 0"),
        ({"timeout": 0}, ValueError, "positive"),
        ({"on_lost": asyncio.sleep}, TypeError, "not awaited"),
    ]:
        with pytest.raises(error, match=cause), client.lock(prefix, **arguments):
            pytest.fail("the block was entered")
    assert client.get_lock(prefix) is None

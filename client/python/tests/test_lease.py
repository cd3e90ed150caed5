"""When a lock is entered, trusted and given up, against scripted servers."""

import asyncio
import threading

import pytest
from grpc import StatusCode

import yolmt
from harness import PATIENCE, wait_for
from scripted import ended
from yolmt import _clock
from yolmt.v1 import lock_pb2 as pb
from yolmt.v1.consensus_pb2 import GetStatusResponse


class LockServer:
    """Grants and renews at once, and records its calls. A test replaces single methods."""

    def __init__(self):
        self.calls, self.grant = [], None

    def acquire(self, request, _):
        self.calls.append("acquire")
        token = self.calls.count("acquire")
        self.grant = pb.LockGrant(holder=request.holder, token=token, ttl_ms=request.ttl_ms)
        return pb.AcquireLockResponse(acquired=True, grant=self.grant)

    def acquire_without_answering(self, request, context):
        response = self.acquire(request, context)
        ended(context).wait()
        return response

    def renew(self, request, _):
        self.calls.append(f"renew {request.token}")
        return pb.RenewLockResponse(held=True)

    def release(self, request, _):
        self.calls.append(f"release {request.token}")
        return pb.ReleaseLockResponse()

    def methods(self, **replaced):
        return {
            "AcquireLock": self.acquire,
            "RenewLock": self.renew,
            "ReleaseLock": self.release,
            "GetLock": lambda *_: pb.GetLockResponse(grant=self.grant),
            "GetStatus": lambda *_: GetStatusResponse(ready=True),
            **replaced,
        }


@pytest.fixture
def server():
    return LockServer()


@pytest.fixture
def skip_time(monkeypatch):
    """Moves the client's clock on, as a pause of the process would."""
    skipped, now = [], _clock.now
    monkeypatch.setattr(_clock, "now", lambda: now() + sum(skipped))
    return skipped.append


def test_a_grant_that_expired_during_the_wait_is_not_entered(connect, fake, server):
    def renew(request, context):
        server.renew(request, context)
        return pb.RenewLockResponse(held=request.token > 1)

    with connect(fake(**server.methods(RenewLock=renew))).lock("a", ttl=600) as lock:
        assert lock.token == 2
        assert server.calls == ["acquire", "renew 1", "acquire", "renew 2"]


def test_the_ttl_counts_from_the_first_sending_of_a_renewal(connect, fake, server, skip_time):
    attempts = []

    def renew(request, context):
        attempts.append(request)
        if len(attempts) == 1:
            skip_time(100)
            context.abort(StatusCode.UNAVAILABLE, "not now")
        return server.renew(request, context)

    block = connect(fake(**server.methods(RenewLock=renew))).lock("a", ttl=1000)
    lock = block.__enter__()
    assert not lock.wait_lost(timeout=0.01)
    skip_time(700)
    assert lock.held
    skip_time(100)
    assert not lock.held
    with pytest.raises(yolmt.LockLostError):
        block.__exit__(None, None, None)
    assert server.calls[-1] == "release 1"


def test_an_owner_is_told_before_the_ttl_while_a_renewal_hangs(connect, fake, server, skip_time):
    renewed_at, told_at = {}, []

    def renew(request, context):
        if request.token in renewed_at:
            ended(context).wait()
        else:
            renewed_at[request.token] = _clock.now()
            skip_time(89.7)
        return server.renew(request, context)

    client = connect(fake(**server.methods(RenewLock=renew)))
    block = client.lock("a", ttl=100, on_lost=lambda: told_at.append(_clock.now()))
    lock = block.__enter__()
    wait_for("the owner to be told", lambda: told_at)
    assert 89.7 < told_at[0] - renewed_at[lock.token] < 100
    assert not lock.held
    with pytest.raises(yolmt.LockLostError, match="renew"):
        block.__exit__(None, None, None)
    assert len(told_at) == 1


def test_a_renewal_that_is_answered_too_late_revives_nothing(connect, fake, server, skip_time):
    told = threading.Event()

    def renew(request, context):
        # Too late for the acquisition's TTL, and in time for the renewal's own.
        skip_time(0.6)
        return server.renew(request, context)

    client = connect(fake(**server.methods(RenewLock=renew)))
    with (
        pytest.raises(yolmt.LockLostError),
        client.lock("a", ttl=1, wait=False, on_lost=told.set),
    ):
        assert told.wait(PATIENCE)
    assert server.calls.count("renew 1") <= 1


def test_a_waiter_keeps_one_call_open_and_leaves_no_grant_behind(connected, fake, server):
    methods = server.methods(AcquireLock=server.acquire_without_answering)
    client = connected([fake(**methods), fake(**methods)])
    with pytest.raises(yolmt.DeadlineExceededError, match="not granted"):
        client.acquire_lock("a", timeout=0.4)
    assert server.calls == ["acquire", "release 1"]


def test_a_named_holder_keeps_its_grant_when_asking_again_fails(connected, fake, server):
    client = connected(fake(**server.methods(AcquireLock=server.acquire_without_answering)))
    with pytest.raises(yolmt.DeadlineExceededError):
        client.acquire_lock("a", holder="me", timeout=0.2)
    assert server.calls == ["acquire"]


def test_a_cancelled_waiter_leaves_no_grant_behind(fake, server):
    address = fake(**server.methods(AcquireLock=server.acquire_without_answering))

    async def scenario():
        async with yolmt.AsyncClient(address) as client:
            waiter = asyncio.create_task(client.acquire_lock("a"))
            await asyncio.to_thread(wait_for, "the grant", lambda: server.grant)
            waiter.cancel()
            await asyncio.wait([waiter])
            return waiter

    assert asyncio.run(scenario()).cancelled()
    assert server.calls == ["acquire", "release 1"]


def test_a_grant_that_lands_just_after_its_waiter_gave_up_is_released(connected, fake, server):
    looks = []

    def get(*_):
        looks.append(None if not looks else server.grant)
        return pb.GetLockResponse(grant=looks[-1])

    methods = server.methods(AcquireLock=server.acquire_without_answering, GetLock=get)
    with pytest.raises(yolmt.DeadlineExceededError):
        connected(fake(**methods)).acquire_lock("a", timeout=0.4)
    assert server.calls == ["acquire", "release 1"]


def test_a_task_that_is_cancelled_as_it_leaves_the_block_still_releases(fake, server):
    address = fake(**server.methods())

    async def own(client):
        async with client.lock("a", ttl=600, wait=False):
            asyncio.current_task().cancel()

    async def scenario():
        async with yolmt.AsyncClient(address) as client:
            owner = asyncio.create_task(own(client))
            await asyncio.wait([owner])
            await asyncio.to_thread(wait_for, "the release", lambda: "release 1" in server.calls)
            return owner

    assert asyncio.run(scenario()).cancelled()


def test_a_waiter_moves_on_when_its_member_fails(connect, fake, server):
    holders = []

    def acquire(request, context):
        holders.append(request.holder)
        if len(holders) == 1:
            context.abort(StatusCode.UNAVAILABLE, "no majority")
        return server.acquire(request, context)

    methods = server.methods(AcquireLock=acquire)
    result = connect([fake(**methods), fake(**methods)]).acquire_lock("a")
    assert holders == [result.grant.holder] * 2


def test_a_waiter_leaves_a_member_that_is_cut_off_from_the_majority(connect, fake, server):
    holders = []

    def acquire(request, context):
        holders.append(request.holder)
        if len(holders) == 1:
            ended(context).wait()
            return pb.AcquireLockResponse()
        return server.acquire(request, context)

    methods = server.methods(
        AcquireLock=acquire, GetStatus=lambda *_: GetStatusResponse(ready=len(holders) != 1)
    )
    result = connect([fake(**methods), fake(**methods)]).acquire_lock("a", timeout=PATIENCE)
    assert holders == [result.grant.holder] * 2

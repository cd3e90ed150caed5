"""How watches and log readers go on at another member, against scripted servers."""

import threading

import pytest
from grpc import StatusCode

import yolmt
from harness import PATIENCE
from scripted import ended
from yolmt.v1 import key_pb2, lock_pb2, log_pb2
from yolmt.v1.consensus_pb2 import GetStatusResponse


def streams(*scripts):
    """A method that plays one script for each call, and fails after all but the last."""
    requests = []

    def respond(request, context):
        requests.append(request)
        yield from scripts[len(requests) - 1]
        if len(requests) < len(scripts):
            context.abort(StatusCode.UNAVAILABLE, "no majority")
        if getattr(request, "follow", True):
            ended(context).wait()

    return respond, requests


def entries(offset, *values):
    return log_pb2.ReadLogResponse(offset=offset, entries=values)


def test_a_log_reader_goes_on_at_its_offset(connect, fake):
    read, requests = streams([entries(3, b"a", b"b")], [entries(5), entries(5, b"c")])
    reader = connect(fake(ReadLog=read)).read_log("log", 3)
    assert [(each.offset, each.value) for each in reader] == [(3, b"a"), (4, b"b"), (5, b"c")]
    assert [request.offset for request in requests] == [3, 5]


def test_a_follower_of_an_idle_log_outlasts_the_time_out_and_its_member(connected, fake):
    requests, appended = [], threading.Event()

    def read(request, context):
        requests.append((request.offset, request.follow))
        if len(requests) == 2:
            appended.wait(PATIENCE)
            yield entries(0, b"a")
        elif request.follow:
            yield entries(1, b"b")
            ended(context).wait()

    member = fake(ReadLog=read, GetStatus=lambda *_: GetStatusResponse(ready=True))
    reader = connected(member, timeout=0.5).read_log("log", follow=True)
    with pytest.raises(yolmt.DeadlineExceededError, match=r"nothing new for 0\.6 s"):
        reader.next_entry(timeout=0.6)
    appended.set()
    assert [next(reader).value for _ in range(2)] == [b"a", b"b"]
    assert requests == [(0, False), (0, True), (1, False), (1, True)]


def test_a_gap_in_a_log_is_an_error_that_loses_nothing(connect, fake):
    read, _ = streams([entries(1, b"b")], [entries(0, b"a", b"b")])
    reader = connect(fake(ReadLog=read)).read_log("log")
    with pytest.raises(yolmt.ProtocolError, match="offset 1 where 0 was due"):
        next(reader)
    assert [each.value for each in reader] == [b"a", b"b"]


def test_a_watch_of_one_key_never_goes_back(connect, fake):
    def at(revision):
        entry = key_pb2.KeyEntry(key="a", revision=revision)
        return key_pb2.WatchKeysResponse(entries=[entry], resume_token=b"%d" % revision)

    watch_keys, requests = streams([at(5)], [at(4), at(5), at(6)])
    watch = connect(fake(WatchKeys=watch_keys)).watch_key("a")
    assert [each.revision for _ in range(4) for each in next(watch).entries] == [5, 6]
    assert [request.resume_token for request in requests] == [b"", b"5"]


def test_a_watch_of_a_lock_shows_each_change_once(connect, fake):
    def held(token, value=b""):
        return lock_pb2.WatchLockResponse(grant=lock_pb2.LockGrant(token=token, value=value))

    free = lock_pb2.WatchLockResponse()
    watch_lock, _ = streams([held(5)], [held(5), held(5, b"new"), free], [free, held(6)])
    watch = connect(fake(WatchLock=watch_lock)).watch_lock("a")
    grants = [next(watch) for _ in range(4)]
    assert [grant and grant.token for grant in grants] == [5, 5, None, 6]

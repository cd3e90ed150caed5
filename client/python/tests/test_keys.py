"""Keys, with both clients, against a real cluster."""

import math

import pytest

import yolmt
from harness import PATIENCE, wait_for
from yolmt import KeyEntry, KeyResult, WriteOutcome


def next_entries(watch):
    while not (entries := watch.next_batch(timeout=PATIENCE).entries):
        pass
    return entries


def test_a_key_changes_and_its_revision_never_repeats(client, prefix):
    assert client.get_key(prefix) is None
    first = KeyEntry(key=prefix, value=b"", revision=1)
    assert client.put_key(prefix, b"") == KeyResult(outcome=WriteOutcome.APPLIED, entry=first)
    assert client.get_key(prefix) == first
    assert client.delete_key(prefix) == KeyResult(outcome=WriteOutcome.APPLIED, entry=None)
    assert client.get_key(prefix) is None
    assert client.put_key(prefix, b"again", expected_revision=0).entry.revision == 3


def test_a_write_that_is_not_applied_is_false(client, prefix):
    entry = client.put_key(prefix, b"v", fencing_token=7).entry
    refused = [
        (client.put_key(prefix, b"w", expected_revision=0), WriteOutcome.MISMATCH),
        (client.delete_key(prefix, expected_revision=2), WriteOutcome.MISMATCH),
        (client.put_key(prefix, b"w", fencing_token=6), WriteOutcome.FENCED),
        (client.delete_key(prefix, fencing_token=6), WriteOutcome.FENCED),
    ]
    for result, outcome in refused:
        assert result == KeyResult(outcome=outcome, entry=entry)
        assert not result
        assert not result.outcome
    assert client.delete_key(prefix, expected_revision=1, fencing_token=7)


def test_listing_crosses_pages_and_leaves_out_deleted_keys(client, prefix):
    values = {f"{prefix}{number}": bytes([number]) * 400_000 for number in range(5)}
    for key, value in values.items():
        client.put_key(key, value)
    client.delete_key(values.popitem()[0])

    def listed():
        return [(each.key, each.value) for each in client.list_keys(prefix)]

    wait_for("the whole listing", lambda: listed() == list(values.items()))


def test_a_watch_of_a_prefix_sends_old_then_new_and_resumes(connect, cluster, prefix):
    client = connect(cluster.endpoints[0])
    old = client.put_key(prefix + "old", b"1").entry
    with client.watch_keys(prefix) as watch:
        assert next_entries(watch) == (old,)
        new = client.put_key(prefix + "new", b"2").entry
        batch = next(batch for batch in watch if batch.entries)
        assert (batch.entries, batch.caught_up) == ((new,), True)
    assert list(watch) == []

    client.delete_key(old.key)
    resumed = client.watch_keys(prefix, resume_token=batch.resume_token)
    assert next_entries(resumed) == (KeyEntry(key=old.key, value=b"", revision=2, deleted=True),)


def test_a_watch_of_one_key_sees_it_expire(client, prefix):
    watch = client.watch_key(prefix)
    assert watch.next_batch().entries == ()
    client.put_key(prefix + "longer", b"v")
    client.put_key(prefix, b"v", ttl=0.5)
    while not (entry := next_entries(watch)[-1]).deleted:
        assert entry.key == prefix
    assert (entry.key, entry.revision) == (prefix, 2)
    assert client.get_key(prefix) is None


def test_a_retired_prefix_closes_keys_locks_and_logs(connect, cluster, prefix):
    client = connect(cluster.endpoints[0])
    streams = [client.watch_keys(prefix), client.watch_lock(prefix)]
    streams.append(client.read_log(prefix, follow=True))
    client.append_log(prefix, [b"v"])
    for stream in streams:
        next(stream)
    client.retire(prefix)
    for call in (
        lambda: client.put_key(prefix, b"v"),
        lambda: client.get_key(prefix),
        lambda: client.acquire_lock(prefix),
        lambda: client.append_log(prefix, [b"v"]),
        *(lambda stream=stream: list(stream) for stream in streams),
    ):
        with pytest.raises(yolmt.RetiredError, match=prefix):
            call()


def test_bad_requests_name_their_cause(client, prefix):
    for arguments, error, cause in [
        ({"key": ""}, yolmt.InvalidArgumentError, "0 bytes long"),
        ({"value": bytes(2**20 + 1)}, yolmt.InvalidArgumentError, "value"),
        ({"value": None}, TypeError, "value must be bytes"),
        ({"expected_revision": -1}, ValueError, "expected revision must be from 0"),
        ({"expected_revision": False}, TypeError, "expected revision must be int"),
        ({"fencing_token": 0}, ValueError, "fencing token must be from 1"),
        ({"ttl": 0}, ValueError, "TTL must be above 0"),
        ({"ttl": math.nan}, ValueError, "TTL must be above 0"),
        ({"ttl": 5e6}, ValueError, "at most 4,294,967 s"),
        ({"ttl": "5s"}, TypeError, "TTL must be a number"),
    ]:
        with pytest.raises(error, match=cause):
            client.put_key(**{"key": prefix, "value": b"v", **arguments})
    assert client.get_key(prefix) is None

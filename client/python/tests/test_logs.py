"""Logs, with both clients, against a real cluster."""

import pytest

import yolmt
from harness import PATIENCE
from yolmt import AppendResult, LogBounds, LogEntry, WriteOutcome


def test_entries_come_back_at_their_offsets(client, prefix):
    assert list(client.read_log(prefix)) == []
    assert client.get_log(prefix) == LogBounds(first_offset=0, next_offset=0)
    first = client.append_log(prefix, [b"a", b""])
    assert first
    assert first.offset == 0
    assert client.append_log(prefix, iter([b"c"]), expected_offset=2).offset == 2
    reader = client.read_log(prefix, 1)
    assert list(reader) == [LogEntry(offset=1, value=b""), LogEntry(offset=2, value=b"c")]
    assert reader.next_entry() is None


def test_an_append_that_is_not_applied_is_false(client, prefix):
    client.append_log(prefix, [b"a"], fencing_token=7)
    late = client.append_log(prefix, [b"b"], expected_offset=0)
    fenced = client.append_log(prefix, [b"b"], fencing_token=6)
    assert late == AppendResult(outcome=WriteOutcome.MISMATCH, offset=1)
    assert fenced == AppendResult(outcome=WriteOutcome.FENCED, offset=1)
    assert not late
    assert not fenced
    assert client.get_log(prefix).next_offset == 1


def test_a_read_crosses_responses(client, prefix):
    values = [bytes([number]) * 900_000 for number in range(3)]
    for value in values:
        client.append_log(prefix, [value])
    assert [entry.value for entry in client.read_log(prefix)] == values


def test_a_follower_waits_at_the_end(client, prefix):
    with client.read_log(prefix, follow=True) as reader:
        for offset in range(2):
            with pytest.raises(yolmt.DeadlineExceededError):
                reader.next_entry(timeout=0.05)
            client.append_log(prefix, [b"v"])
            assert reader.next_entry(timeout=PATIENCE) == LogEntry(offset=offset, value=b"v")
    assert list(reader) == []


def test_a_trim_frees_the_start(client, prefix):
    client.append_log(prefix, [b"a", b"b", b"c"])
    client.trim_log(prefix, 2)
    assert client.get_log(prefix) == LogBounds(first_offset=2, next_offset=3)
    assert list(client.read_log(prefix, 2)) == [LogEntry(offset=2, value=b"c")]
    with pytest.raises(yolmt.OutOfRangeError, match=r"\b2\b"):
        list(client.read_log(prefix, 1))
    with pytest.raises(yolmt.OutOfRangeError):
        client.trim_log(prefix, 4)


def test_bad_requests_name_their_cause(client, prefix):
    for entries, error, cause in [
        ([], yolmt.InvalidArgumentError, "entries"),
        ([b""] * 1025, yolmt.InvalidArgumentError, "1,?024"),
        ([bytes(2**20)] * 5, yolmt.TooLargeError, "limit is 4 MiB"),
        (b"one", TypeError, r"write \[entry\]"),
        (["text"], TypeError, "entry must be bytes"),
    ]:
        with pytest.raises(error, match=cause):
            client.append_log(prefix, entries)
    with pytest.raises(ValueError, match="offset must be from 0"):
        client.read_log(prefix, -1)
    assert client.get_log(prefix).next_offset == 0

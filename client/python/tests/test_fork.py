"""After a fork, a child's client works or fails at once with the remedy."""

import subprocess
import sys

from harness import ENV, PATIENCE

PROGRAM = """
import asyncio, os, signal, sys, yolmt

endpoint, patience = sys.argv[1], int(sys.argv[2])

def in_child(what, work):
    if not (child := os.fork()):
        signal.alarm(patience)
        try:
            print(what, "->", work(), flush=True)
        except yolmt.ForkError as error:
            print(what, "->", error, flush=True)
        os._exit(0)
    assert os.waitpid(child, 0)[1] == 0, what

def new_client():
    with yolmt.Client(endpoint, timeout=patience) as client:
        return client.get("never proposed")

async def with_asyncio():
    async with yolmt.AsyncClient(endpoint, timeout=patience) as client:
        await client.get("never proposed")
        in_child("asyncio", new_client)

with yolmt.Client(endpoint, timeout=patience) as client:
    in_child("unused", lambda: client.get("never proposed"))
    client.get("never proposed")
    in_child("inherited", lambda: client.get("never proposed"))
    with client.watch(sys.argv[3]) as watch:
        next(watch)
        in_child("watching", new_client)
        in_child("inherited watch", lambda: next(watch))
        in_child("closing", lambda: watch.close() or client.close())
        client.propose(sys.argv[3], b"v")
        assert next(batch for batch in watch if batch.decisions)
in_child("closed", new_client)
asyncio.run(with_asyncio())
"""


def test_a_child_works_or_is_told_what_to_do(cluster, prefix):
    command = [sys.executable, "-c", PROGRAM, cluster.endpoints[0], str(int(PATIENCE)), prefix]
    result = subprocess.run(command, capture_output=True, text=True, env=ENV, timeout=2 * PATIENCE)
    assert result.returncode == 0, result.stdout + result.stderr
    said = dict(line.split(" -> ") for line in result.stdout.splitlines())
    assert [said[case] for case in ("unused", "inherited", "closing", "closed")] == ["None"] * 4
    for case in ("watching", "inherited watch", "asyncio"):
        assert "get_context('spawn')" in said[case]

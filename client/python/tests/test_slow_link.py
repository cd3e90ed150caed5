"""The largest value over a line of 4 Mbit/s in each direction."""

import os
from functools import partial

from harness import KINDS, all_at_once
from proxy import Line

VALUE = os.urandom(2**20)


def test_the_largest_value_passes_in_both_directions(connect_as, cluster, proxy, prefix):
    connect_as("blocking", cluster.endpoints).propose(prefix + "stored", VALUE)

    def over_a_line(kind, endpoints, work):
        lines = Line(4e6), Line(4e6)
        addresses = [proxy(lambda to=to: to, lines).address for to in endpoints]
        client = connect_as(kind, addresses)
        return lambda: (work(client), max(line.bytes for line in lines) / len(VALUE))

    def propose(name, client):
        return client.propose(prefix + name, VALUE).value

    def watch(client):
        return next(it for it in client.watch(prefix + "stored") if it.decisions).decisions[0].value

    tasks = [
        over_a_line(kind, endpoints, work)
        for kind in KINDS
        for endpoints, work in (
            (cluster.endpoints, partial(propose, kind)),
            (cluster.endpoints[:1], lambda client: client.get(prefix + "stored")),
            (cluster.endpoints[:1], watch),
        )
    ]
    for value, copies in all_at_once(tasks):
        assert value == VALUE
        # On a busy machine a second member may be asked as well.
        assert copies < 2.5

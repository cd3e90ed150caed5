"""Subtle mistakes, each of which is an edit to the source of a sound algorithm.

Run as `python planted_mistakes.py NAME --listen ADDR`.
"""

import sys
import types
from pathlib import Path

from yolmt.algorithm import serve

TESTS = Path(__file__).resolve().parent
PAXOS = TESTS.parent / "examples/paxos.py", "Paxos"
HURFIN_RAYNAL = TESTS.parent / "examples/hurfin_raynal.py", "HurfinRaynal"
CHANDRA_TOUEG = TESTS / "chandra_toueg.py", "ChandraToueg"

# For each: the algorithm, and what replaces what in its source.
MISTAKES = {
    # With an even number of processes, two halves do not meet.
    "half-is-a-quorum": (PAXOS, {"step.majority": "(step.process_count + 1) // 2"}),
    "empty-is-no-value": (PAXOS, {"if vote is not None and": "if vote and vote.value and"}),
    # It needs five processes and three ballots.
    "commonest-vote-wins": (
        PAXOS,
        {
            "    # As a leader:": "    votes: list[Vote] = field(default_factory=list)",
            "state.highest = set(), None": "state.highest, state.votes = set(), None, []",
            " and (state.highest is None or vote.ballot > state.highest.ballot)": "",
            "state.highest = vote": (
                "state.votes.append(vote); values = [it.value for it in state.votes]; "
                "state.highest = max(state.votes, key=lambda v: (values.count(v.value), v.ballot))"
            ),
        },
    ),
    "last-vote-wins": (PAXOS, {"vote.ballot > state.highest.ballot": "True"}),
    # It needs a vote in ballot 10 or later.
    "ballots-compared-as-text": (
        PAXOS,
        {"vote.ballot > state.highest.ballot": "str(vote.ballot) > str(state.highest.ballot)"},
    ),
    "old-promise-counts": (
        PAXOS,
        {"Promise(ballot, vote) if ballot == state.ballot": "Promise(ballot, vote)"},
    ),
    "old-acceptance-counts": (
        PAXOS,
        {"Accepted(ballot) if ballot == state.ballot": 'Accepted() if state.phase == "accept"'},
    ),
    "accepting-is-no-promise": (
        PAXOS,
        {
            "state.promised, state.accepted = ballot,": (
                "state.round, state.accepted = max(state.round, ballot),"
            )
        },
    ),
    # It needs four ballots.
    "same-value-keeps-its-ballot": (
        PAXOS,
        {
            "ballot, Vote(ballot, value)": (
                "ballot, state.accepted if state.accepted and state.accepted.value == value "
                "else Vote(ballot, value)"
            )
        },
    ),
    # It needs six or seven processes.
    "three-are-enough": (HURFIN_RAYNAL, {"step.majority": "min(step.majority, 3)"}),
    "next-vote-drops-the-empty-value": (
        HURFIN_RAYNAL,
        {'"next", value)': '"next", value or None)'},
    ),
    "no-adoption-after-giving-up": (
        HURFIN_RAYNAL,
        {
            "state.estimate, value = tally.value,": (
                'state.estimate, value = state.estimate if state.voted == "next" else tally.value,'
            )
        },
    ),
    "round-ends-on-two-votes": (
        HURFIN_RAYNAL,
        {"len(tally.next) >= step.majority": "len(tally.next) >= min(step.majority, 2)"},
    ),
    "nack-renews-the-estimate": (
        CHANDRA_TOUEG,
        {
            "            state.phase = 4": (
                "            state.phase, state.adopted = 4, state.adopted and state.round"
            )
        },
    ),
    "most-replies-decide": (
        CHANDRA_TOUEG,
        {"sum(acks) >= step.majority": "sum(acks) > len(acks) / 2"},
    ),
    "values-end-at-a-zero-byte": (
        CHANDRA_TOUEG,
        {"newest.value))": "newest.value.rstrip(bytes(1))))"},
    ),
}


def planted(name, algorithm, edits):
    path, class_name = algorithm
    source = path.read_text()
    for old, new in edits.items():
        assert old in source, f"{path.name} no longer has {old!r}"
        source = source.replace(old, new)
    module = sys.modules["planted"] = types.ModuleType("planted")
    exec(compile(source, path.name, "exec"), vars(module))
    return type(class_name, (getattr(module, class_name),), {"name": name})()


# With no edit, to show that each violation is that of its edit.
SOUND = {
    "paxos": (PAXOS, {}),
    "hurfin-raynal": (HURFIN_RAYNAL, {}),
    "chandra-toueg": (CHANDRA_TOUEG, {}),
}

if __name__ == "__main__":
    known = MISTAKES | SOUND
    if len(sys.argv) < 2 or sys.argv[1] not in known:
        sys.exit(f"usage: {sys.argv[0]} {'|'.join(known)} --listen ADDR")
    serve(planted(sys.argv[1], *known[sys.argv[1]]), sys.argv[2:])

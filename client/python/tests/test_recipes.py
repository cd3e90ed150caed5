"""The recipes in `examples/`, against a real cluster."""

import contextlib
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import yolmt
from harness import EXAMPLES, PATIENCE, Process, wait_for
from leader_election import JOURNAL, LOCK
from replicated_bank import Bank


def test_a_paused_leader_is_replaced_and_fenced(cluster, tmp_path):
    with contextlib.ExitStack() as stack:
        client = stack.enter_context(yolmt.Client(cluster.endpoints, timeout=PATIENCE))
        journal = client.read_log(JOURNAL, follow=True)

        def start(name):
            program = [sys.executable, EXAMPLES / "leader_election.py"]
            process = Process([*program, ",".join(cluster.endpoints), name, 1], tmp_path / name)
            stack.callback(process.kill)
            return process

        def next_token_of(name):
            while True:
                token, writer = journal.next_entry(timeout=PATIENCE).value.decode().split()
                if writer == name:
                    return int(token)

        first = start("first")
        old_token = next_token_of("first")
        assert client.get_lock(LOCK).value == b"first"
        second = start("second")
        first.freeze()
        new_token = next_token_of("second")
        late = client.append_log(JOURNAL, [b"late"], fencing_token=old_token)
        assert late.outcome is yolmt.WriteOutcome.FENCED

        first.thaw()
        wait_for("the old leader to step down", lambda: "first no longer leads" in first.output())
        second.kill()
        assert next_token_of("first") > new_token > old_token
        tokens = [int(entry.value.split()[0]) for entry in client.read_log(JOURNAL)]
        assert tokens == sorted(tokens)


def test_replicas_of_a_bank_agree_and_never_overdraw(cluster):
    command = [sys.executable, EXAMPLES / "replicated_bank.py", cluster.endpoints[0], "ann", "100"]
    deposit = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
    assert deposit.stdout == "done {'ann': 100}\n", deposit.stderr

    with contextlib.ExitStack() as stack, ThreadPoolExecutor() as pool:
        banks = [Bank(stack.enter_context(yolmt.Client(each))) for each in cluster.endpoints]
        paid = pool.map(lambda bank: sum(bank.change("ann", -15) for _ in range(5)), banks)
        assert sum(paid) == 6
        for bank in banks:
            bank.catch_up()
        assert [(bank.balances, bank.next_offset) for bank in banks] == [({"ann": 10}, 16)] * 3

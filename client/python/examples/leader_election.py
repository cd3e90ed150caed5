"""Leader election with a fenced resource. Run it on several hosts: one of them writes at a time.

Usage: leader_election.py ENDPOINTS NAME [TTL_SECONDS]
"""

import sys

import yolmt

LOCK = "reports/leader"
JOURNAL = "reports/journal"


def lead(client: yolmt.Client, lock: yolmt.Lock, name: str) -> None:
    """Writes until the lock is lost."""
    while not lock.wait_lost(timeout=0.1):
        # A pause right here can outlast the lock. The token covers that: once a later leader has
        # written, the journal refuses this one.
        entry = f"{lock.token} {name}".encode()
        if not client.append_log(JOURNAL, [entry], fencing_token=lock.token):
            return


def main(endpoints: str, name: str, ttl: str = "5") -> None:
    with yolmt.Client(endpoints) as client:
        while True:
            try:
                with client.lock(LOCK, ttl=float(ttl), value=name.encode()) as lock:
                    print(f"{name} leads with token {lock.token}", flush=True)
                    lead(client, lock, name)
            except (yolmt.LockLostError, yolmt.OutcomeUnknownError) as error:
                print(error, flush=True)
            print(f"{name} no longer leads", flush=True)


if __name__ == "__main__":
    if len(sys.argv) not in (3, 4):
        sys.exit(__doc__)
    main(*sys.argv[1:])

"""A replicated state machine on a log: accounts that no replica can overdraw.

Usage: replicated_bank.py ENDPOINTS ACCOUNT AMOUNT
"""

import json
import sys

import yolmt


class Bank:
    """One replica, for one thread. All apply the same commands in the same order, and so agree."""

    def __init__(self, client: yolmt.Client, log: str = "bank/commands") -> None:
        self.client, self.log = client, log
        self.balances: dict[str, int] = {}
        self.next_offset = 0

    def apply(self, account: str, amount: int) -> bool:
        """The state machine. It must depend on nothing but the state and the command."""
        balance = self.balances.get(account, 0) + amount
        if balance >= 0:
            self.balances[account] = balance
        return balance >= 0

    def catch_up(self, wanted_offset: int | None = None) -> bool:
        """Applies all that was appended before this call. Returns the wanted command's result."""
        wanted = False
        with self.client.read_log(self.log, self.next_offset) as entries:
            for entry in entries:
                accepted = self.apply(*json.loads(entry.value))
                self.next_offset = entry.offset + 1
                wanted = accepted if entry.offset == wanted_offset else wanted
        return wanted

    def change(self, account: str, amount: int) -> bool:
        """Deposits, or withdraws a negative amount. False if the money is not there."""
        command = json.dumps([account, amount]).encode()
        return self.catch_up(self.client.append_log(self.log, [command]).offset)


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    with yolmt.Client(sys.argv[1]) as client:
        bank = Bank(client)
        print("done" if bank.change(sys.argv[2], int(sys.argv[3])) else "refused", bank.balances)

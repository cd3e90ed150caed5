"""Real processes for the tests: members, algorithms, and addresses of their own."""

import itertools
import os
import random
import re
import signal
import socket
import subprocess
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import yolmt
from proxy import Proxy

ROOT = Path(__file__).resolve().parents[3]
YOLMT = os.environ.get("YOLMT_BIN") or str(ROOT / "target/debug/yolmt")
EXAMPLES = ROOT / "client/python/examples"
EXAMPLE = EXAMPLES / "hurfin_raynal.py"
# The longest input of an instance: a key's largest value, with all that is stored beside it.
LARGEST_INPUT_BYTES = 5 << 18
BROKEN = Path(__file__).with_name("broken_algorithms.py")

KINDS = ("blocking", "asyncio")

# For whatever must succeed. It is only ever used up by a failing test.
PATIENCE = 60.0

# A developer's own YOLMT_ settings must not reach the processes under test.
ENV = {name: value for name, value in os.environ.items() if not name.startswith("YOLMT_")}


def wait_for(what, condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def all_at_once(tasks):
    """Runs each function on a thread of its own, and returns their results."""
    tasks = list(tasks)
    with ThreadPoolExecutor(len(tasks)) as pool:
        return list(pool.map(lambda task: task(), tasks))


def error_at_time_out(call):
    """The error of `call(timeout)`, given enough time for every member to refuse it."""
    for timeout in (0.1, 0.5, 3, PATIENCE):
        with pytest.raises(yolmt.Error) as raised:
            call(timeout)
        if not isinstance(raised.value, yolmt.DeadlineExceededError):
            break
    return raised.value


class Host:
    """A loopback address for one user, so that nobody takes the port of a process that is down.

    A listener on port 11000 holds the claim, as in the Rust tests.
    """

    def __init__(self):
        for attempts_left in reversed(range(100)):
            self.ip = "127." + ".".join(str(random.randrange(1, 255)) for _ in range(3))
            try:
                self._claim = socket.create_server((self.ip, 11000))
                break
            except OSError:
                if not attempts_left:
                    raise
        self._ports = itertools.count(11001)

    def address(self):
        return f"{self.ip}:{next(self._ports)}"

    def close(self):
        self._claim.close()


class Process:
    """A child that can be killed, frozen and started again. Its output goes to `log`."""

    def __init__(self, command, log):
        self.command = [str(word) for word in command]
        self.log = log
        self.start()

    def start(self):
        with self.log.open("ab") as log:
            self._log_start = log.tell()
            self.child = subprocess.Popen(self.command, stdout=log, stderr=log, env=ENV)

    def output(self):
        """What it has written since its last start."""
        return self.log.read_bytes()[self._log_start :].decode(errors="replace")

    def assert_running(self):
        assert self.child.poll() is None, f"{self.command} exited:\n{self.output()}"

    def freeze(self):
        self.child.send_signal(signal.SIGSTOP)
        os.waitpid(self.child.pid, os.WUNTRACED)

    def thaw(self):
        self.child.send_signal(signal.SIGCONT)

    def kill(self):
        self.child.kill()
        self.child.wait()


class AlgorithmProcess(Process):
    def __init__(self, arguments, log):
        super().__init__([sys.executable, *arguments], log)

    def address(self):
        """Waits until it serves."""

        def announced():
            self.assert_running()
            return re.search(r"serving .* on (\S+)\n", self.output())

        return wait_for("the algorithm to listen", announced)[1]


class Member(Process):
    def __init__(self, number, host, directory, options):
        self.endpoint, self._metrics = host.address(), host.address()
        super().__init__(
            [
                *(YOLMT, "serve", "--id", number, "--data-dir", directory / f"data-{number}"),
                *("--listen", self.endpoint, "--metrics-listen", self._metrics, *options),
            ],
            directory / f"member-{number}.log",
        )

    def is_ready(self):
        self.assert_running()
        return self._fetch("readyz") is not None

    def metric(self, series):
        found = re.search(rf"^{re.escape(series)} (\S+)$", self._fetch("metrics") or "", re.M)
        return float(found[1]) if found else 0.0

    def _fetch(self, path):
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(f"http://{self._metrics}/{path}", timeout=PATIENCE) as response:
                return response.read().decode()
        except urllib.error.HTTPError as error:
            error.close()
        except OSError:
            pass
        return None


class Cluster:
    """Members on a host of their own. `options(number)` gives a member's further options.

    With `can_cut`, every link between two members goes through a proxy.
    """

    def __init__(self, directory, size=3, options=lambda number: (), can_cut=False):
        self._host = Host()
        numbers = range(1, size + 1)
        addresses = {number: self._host.address() for number in numbers}
        self._links = {
            (source, target): Proxy(self._host.address(), lambda target=target: addresses[target])
            for source, target in itertools.permutations(numbers if can_cut else (), 2)
        }

        def peers(number):
            links = {to: link.address for (at, to), link in self._links.items() if at == number}
            return ",".join(f"{to}={address}" for to, address in (addresses | links).items())

        self.members = [
            Member(number, self._host, directory, ("--members", peers(number), *options(number)))
            for number in numbers
        ]
        self.endpoints = [member.endpoint for member in self.members]

    def cut_off(self, number):
        """Parts a member from its peers. Clients still reach it."""
        for ends, link in self._links.items():
            if number in ends:
                link.passing.clear()

    def wait_until_ready(self):
        wait_for("every member to be ready", lambda: all(m.is_ready() for m in self.members))

    def __enter__(self):
        try:
            self.wait_until_ready()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        for member in self.members:
            member.kill()
        for link in self._links.values():
            link.close()
        self._host.close()

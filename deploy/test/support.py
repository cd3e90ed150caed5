"""Running commands and containers, and waiting for conditions."""

import json
import os
import subprocess
import time
import urllib.error
import urllib.request
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
DEPLOY = ROOT / "deploy"
WORK = ROOT / "target/deploy"
RUN = os.environ["DEPLOY_TEST_RUN"]
BINARY = os.environ.get("DEPLOY_TEST_BINARY")
LABEL = f"--label=yolmt-test-run={RUN}"
# As in compose.test.yaml, no name is looked up outside the test's own network.
NO_OUTSIDE_DNS = "--dns=127.0.0.1"
BUILD_SECONDS = 3600


def attempt(*command, timeout=300, **options):
    """Runs a command, which may fail."""
    words = [str(word) for word in command]
    return subprocess.run(words, capture_output=True, text=True, timeout=timeout, **options)


def run(*command, **options):
    """Runs a command that must succeed, and returns its output."""
    done = attempt(*command, **options)
    if done.returncode != 0:
        tail = (done.stdout[-5000:] + done.stderr[-5000:]).strip()
        raise AssertionError(f"exit code {done.returncode} from {' '.join(done.args)}\n{tail}")
    return done.stdout.strip()


def wait_for(what, condition, seconds=120):
    """Returns the first true result of `condition`."""
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.25)
    return result


def http_get(url):
    """Returns the status and the body, or status 0 if nothing answers."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(url, timeout=10) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except OSError as error:
        return 0, str(error)


def inspect(name):
    return json.loads(run("docker", "inspect", name))[0]


def address(container):
    (network,) = inspect(container)["NetworkSettings"]["Networks"].values()
    assert network["IPAddress"], f"{container} has no address"
    return network["IPAddress"]


def logs(container):
    done = attempt("docker", "logs", "--tail=100", container)
    return done.stdout + done.stderr


def once(*arguments, network="none"):
    """The command that runs a container to its end."""
    return "docker", "run", "--rm", LABEL, f"--network={network}", *arguments


class Containers:
    """Containers that are removed together. Their logs show if the test failed."""

    def __init__(self):
        self.names = []

    def start(self, name, *arguments):
        name = f"{RUN}-{name}"
        self.names.append(name)
        run("docker", "run", "--detach", LABEL, f"--name={name}", *arguments)
        return name

    def remove(self, name):
        self.names.remove(name)
        print(f"--- {name}\n{logs(name)}")
        attempt("docker", "rm", "--force", "--volumes", name)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        while self.names:
            self.remove(self.names[-1])


def assert_decides(*yolmt):
    """`yolmt` is the command line's prefix. The first value must win, and stay."""
    assert run(*yolmt, "propose", "check", "first", "--timeout=60s") == "first"
    rival = attempt(*yolmt, "propose", "check", "second", "--timeout=60s")
    assert (rival.returncode, rival.stdout.strip()) == (3, "first"), rival.stderr


def assert_commands_work(*yolmt):
    """`yolmt` is the prefix of a command line in a member's container, with its input open."""

    def problems():
        return json.loads(run(*yolmt, "status", "--json", input=""))["problems"]

    wait_for("a status without problems", lambda: not problems())
    run(*yolmt, "import", "-", input='{"instance": "imported", "value": "piped"}\n')
    assert run(*yolmt, "get", "imported", input="") == "piped"


def assert_dev_decides(*image):
    """Runs `yolmt dev` in a container, which sees nothing of the checkout."""
    with Containers() as containers:
        dev = containers.start("dev", "--network=none", "--workdir=/tmp", *image, "yolmt", "dev")
        assert_decides("docker", "exec", dev, "yolmt")
        run("docker", "stop", "--time=60", dev)
        assert inspect(dev)["State"]["ExitCode"] == 0

"""The Compose cluster, and a load on it."""

import json
import os
from contextlib import contextmanager

import images
from support import (
    DEPLOY,
    NO_OUTSIDE_DNS,
    RUN,
    Containers,
    address,
    attempt,
    http_get,
    inspect,
    run,
    wait_for,
)

MEMBERS = ("member1", "member2", "member3")
NETWORK = f"{RUN}_default"


class Cluster:
    def __init__(self, containers, **variables):
        self.containers = containers
        # Port 0 lets Docker choose, so that a cluster on the usual ports is no obstacle.
        ports = {f"{service.upper()}_PORT": "0" for service in (*MEMBERS, "prometheus")}
        self.environment = {**os.environ, **ports, **variables, "YOLMT_IMAGE": images.yolmt()}
        self.environment["COMPOSE_HTTP_TIMEOUT"] = "300"

    def compose(self, *arguments):
        files = (f"--file={DEPLOY}/compose.yaml", f"--file={DEPLOY}/test/compose.test.yaml")
        options = (f"--project-name={RUN}", "--profile=monitoring", *files)
        return run("docker-compose", *options, *arguments, env=self.environment)

    def container(self, service):
        labels = (f"com.docker.compose.project={RUN}", f"com.docker.compose.service={service}")
        return run("docker", "ps", "-aq", *(f"--filter=label={label}" for label in labels))

    def published(self, service, port):
        return run("docker", "port", self.container(service), port)

    def up(self, *services):
        self.compose("up", "--detach", *services)
        for member in set(services) & set(MEMBERS):
            self.wait_until_ready(member)

    def wait_until_ready(self, member):
        url = f"http://{address(self.container(member))}:7901/readyz"
        wait_for(f"{member} to be ready", lambda: http_get(url)[0] == 200)

    def wait_for_health(self, member, status):
        container = self.container(member)
        wait_for(
            f"Docker to call {member} {status}",
            lambda: inspect(container)["State"]["Health"]["Status"] == status,
        )

    def inside(self, member, *arguments):
        """Runs a client command in a member's container, against that member alone."""
        yolmt = ("docker", "exec", self.container(member), "yolmt")
        return attempt(*yolmt, *arguments, "--endpoints=127.0.0.1:7701")

    def start_beside(self, name, *arguments):
        return self.containers.start(name, f"--network={NETWORK}", NO_OUTSIDE_DNS, *arguments)


@contextmanager
def running_cluster(**variables):
    containers = Containers()
    cluster = Cluster(containers, **variables)
    try:
        with containers:
            cluster.up(*MEMBERS)
            yield cluster
    finally:
        print(cluster.compose("logs", "--no-color", "--timestamps", "--tail=60"))
        cluster.compose("down", "--volumes")


class Load:
    """Runs load.sh, and checks what it was told."""

    def __init__(self, cluster, directory, *arguments):
        self.directory = directory
        directory.chmod(0o777)
        mounts = (f"--volume={directory}:/load", f"--volume={DEPLOY}/test/load.sh:/load.sh:ro")
        self.container = cluster.start_beside(
            "load", *mounts, "--entrypoint=bash", images.yolmt(), "/load.sh", *arguments
        )

    def calls(self, rival):
        log = self.directory / f"{rival}.log"
        # What follows the last line break is still being written.
        return log.read_text().split("\n")[:-1] if log.exists() else []

    def goes_on(self, when):
        """Waits until every rival has had answers for names that nobody had proposed yet."""
        target = max(len(self.calls(rival)) for rival in "abc") + 50
        wait_for(f"decisions {when}", lambda: all(len(self.calls(r)) >= target for r in "abc"))

    def finish(self):
        """Stops the load and returns its decisions. No call may have failed or disagreed."""
        (self.directory / "stop").touch()
        assert run("docker", "wait", self.container) == "0"
        decisions = {}
        for rival in "abc":
            for call in self.calls(rival):
                number, exit_code, output = call.split(" ", 2)
                assert exit_code in ("0", "3"), f"rival {rival}: {call}"
                value = json.loads(output)["value"]
                assert value in ("a", "b", "c")
                assert (exit_code == "0") == (value == rival), f"rival {rival}: {call}"
                assert decisions.setdefault(f"load/{number}", value) == value, call
        return decisions

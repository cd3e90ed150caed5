"""The pods that the manifests describe form a cluster that decides."""

import pytest

from manifests import VARIANTS, render
from pods import pod_network
from support import assert_decides, attempt, inspect, run, wait_for

APPLICATION = "yolmt-application-tls"


def check_application(pods):
    def output(pod):
        return run("docker", "logs", pods.container(pod, "application"))

    leader = run(*pods.client(), "await", "leader/1", "--timeout=60s")
    assert leader in pods.names
    for pod in pods.names:
        wait_for(f"the application in {pod}", lambda pod=pod: f"leader/1\t{leader}" in output(pod))


def check_algorithm(pods):
    assert "hurfin-raynal" in run(*pods.client(), "status", "--json")


def check_tls(pods):
    for secret in (None, "yolmt-peer-tls"):
        refused = attempt(*pods.client(secret), "get", "check", "--timeout=3s")
        assert refused.returncode != 0, f"a client with the certificate {secret} got in"
    assert run(*pods.client(APPLICATION), "get", "check", "--timeout=60s") == "first"


@pytest.mark.parametrize("variant", VARIANTS)
def test_pods_decide(variant, tmp_path):
    manifests = render(variant)
    containers = [container["name"] for container in manifests.pod["containers"]]
    with pod_network(manifests, tmp_path) as pods:
        first, *others = pods.names
        pods.start(first)
        wait_for("the startup probe", lambda: pods.probe(first, "startup"))
        assert pods.probe(first, "liveness"), "liveness must not need a majority"
        assert not pods.probe(first, "readiness")

        for pod in others:
            pods.start(pod)
        for pod in pods.names:
            wait_for(f"{pod} to be ready", lambda pod=pod: pods.probe(pod, "readiness"))
        assert_decides(*pods.client(APPLICATION))
        if "application" in containers:
            check_application(pods)
        if "algorithm" in containers:
            check_algorithm(pods)
        if manifests.all("Certificate"):
            check_tls(pods)

        stopped = [pods.container(pod, name) for pod in others for name in containers]
        run("docker", "stop", "--time=30", *stopped)
        for container in stopped:
            assert inspect(container)["State"]["ExitCode"] == 0, f"{container} ignored SIGTERM"
        wait_for("the survivor to be unready", lambda: not pods.probe(first, "readiness"))
        assert pods.probe(first, "liveness"), "liveness must not need a majority"

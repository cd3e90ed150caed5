"""The pods that the manifests describe form a cluster that decides, also during a rollout."""

import copy
from concurrent.futures import ThreadPoolExecutor

import pytest

from manifests import VARIANTS, render
from pods import pod_network
from support import assert_commands_work, assert_decides, attempt, logs, run, wait_for

APPLICATION = "yolmt-application-tls"


def check_application(pods):
    def output(pod):
        return run("docker", "logs", pods.container(pod, "application"))

    leader = run(*pods.client(), "await", "leader/1", "--timeout=60s")
    assert leader in pods.names
    for pod in pods.names:
        wait_for(f"the application in {pod}", lambda pod=pod: f"leader/1\t{leader}" in output(pod))
    assert_commands_work(*pods.inside(pods.names[0], "application"))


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
        pods.wait_until_ready(*pods.names)
        assert_decides(*pods.client(APPLICATION))
        assert_commands_work(*pods.inside(first))
        if "application" in containers:
            check_application(pods)
        if "algorithm" in containers:
            check_algorithm(pods)
        if manifests.all("Certificate"):
            check_tls(pods)

        pods.remove(*others)
        wait_for("the survivor to be unready", lambda: not pods.probe(first, "readiness"))
        assert pods.probe(first, "liveness"), "liveness must not need a majority"
        pods.delete(first)


def start_all(pods):
    for pod in pods.names:
        pods.start(pod)
    pods.wait_until_ready(*pods.names)


@pytest.mark.parametrize("variant", ["base", "overlays/python-algorithm"])
def test_a_rollout_that_begins_while_a_pod_is_down_keeps_the_majority(variant, tmp_path):
    with pod_network(render(variant), tmp_path) as pods, ThreadPoolExecutor() as controller:
        start_all(pods)
        pods.delete("yolmt-0")
        deleted = controller.submit(pods.delete, "yolmt-2")
        wait_for("the wait", lambda: "waiting to stop: " in logs(pods.container("yolmt-2")))
        assert_decides(*pods.client())
        assert not deleted.done()

        pods.start("yolmt-0")
        deleted.result(timeout=60)
        assert pods.probe("yolmt-0", "readiness")
        assert run(*pods.client(), "propose", "afterwards", "decided") == "decided"

        pods.start("yolmt-2")
        pods.wait_until_ready("yolmt-2")
        # Well before any of them would give up waiting.
        controller.submit(pods.delete, *pods.names).result(timeout=60)


def test_pods_move_from_the_released_addresses_with_their_data_and_certificates(tmp_path):
    current = render("overlays/tls")
    released = copy.deepcopy(current)
    (members,) = (it for it in released.member["env"] if it["name"] == "YOLMT_MEMBERS")
    members["value"] = ",".join(f"{n + 1}=yolmt-{n}.yolmt-peers:7801" for n in range(3))
    with pod_network(released, tmp_path) as pods:
        start_all(pods)
        client = pods.client(APPLICATION)
        assert_decides(*client)
        pods.manifests = current
        for pod in reversed(pods.names):
            pods.delete(pod)
            pods.start(pod)
            pods.wait_until_ready(pod)
            assert "joining" not in logs(pods.container(pod))
            for host in (pod, f"{pod}.yolmt-peers"):
                endpoint = f"--endpoints={host}:7701"
                assert run(*client, "get", "check", endpoint) == "first"
                assert run(*client, "propose", host, "decided", endpoint) == "decided"

"""The Compose cluster keeps deciding, and keeps its decisions, through container faults."""

import json

import pytest

import images
from compose import MEMBERS, NETWORK, Load, running_cluster
from support import RUN, address, assert_commands_work, assert_decides, inspect, once, run, wait_for


@pytest.fixture
def cluster():
    with running_cluster() as cluster:
        yield cluster


def test_members_are_healthy_confined_and_published_on_loopback(cluster):
    for member in MEMBERS:
        cluster.wait_for_health(member, "healthy")
        assert inspect(cluster.container(member))["HostConfig"]["ReadonlyRootfs"]
        endpoint = cluster.published(member, 7701)
        assert endpoint.startswith("127.0.0.1:")
        assert_decides(*once(f"--env=YOLMT_ENDPOINTS={endpoint}", images.yolmt(), network="host"))
    assert_commands_work("docker", "exec", "--interactive", cluster.container("member1"), "yolmt")


def kill_each(cluster, load):
    for member in MEMBERS:
        run("docker", "kill", cluster.container(member))
        load.goes_on(f"with {member} killed")
        cluster.up(member)


def cut_off(cluster, load, member):
    container = cluster.container(member)
    run("docker", "network", "disconnect", NETWORK, container)
    load.goes_on(f"with {member} cut off")
    alone = cluster.inside(member, "propose", "minority", "x", "--timeout=2s")
    assert alone.returncode == 4, f"a member on its own must time out: {alone}"
    cluster.wait_for_health(member, "unhealthy")
    run("docker", "network", "connect", f"--alias={member}", NETWORK, container)
    cluster.wait_until_ready(member)


def move(cluster, load, member):
    old = address(cluster.container(member))
    cluster.compose("rm", "--stop", "--force", member)
    # Docker hands out the lowest free address, so this takes the member's.
    cluster.start_beside("squatter", images.debian(), "sleep", "1200")
    load.goes_on(f"with {member} removed")
    cluster.up(member)
    assert address(cluster.container(member)) != old


def delete_volume(cluster, load, member):
    cluster.compose("rm", "--stop", "--force", member)
    run("docker", "volume", "rm", f"{RUN}_{member}")
    load.goes_on(f"with the volume of {member} deleted")
    cluster.up(member)


def restart_each(cluster, load):
    for member in MEMBERS:
        cluster.compose("stop", "--timeout=60", member)
        assert inspect(cluster.container(member))["State"]["ExitCode"] == 0
        load.goes_on(f"with {member} stopped")
        cluster.up(member)


def exported(cluster, member):
    done = cluster.inside(member, "export")
    assert done.returncode == 0, done.stderr
    records = map(json.loads, done.stdout.splitlines())
    return {record["instance"]: record["value"] for record in records if "instance" in record}


def test_no_call_fails_and_no_decision_changes_under_faults(cluster, tmp_path):
    load = Load(cluster, tmp_path)
    load.goes_on("at the start")
    # Each fault strikes another member than the last, so going on shows that the last votes again.
    kill_each(cluster, load)
    cut_off(cluster, load, "member1")
    move(cluster, load, "member2")
    delete_volume(cluster, load, "member3")
    restart_each(cluster, load)
    load.goes_on("at the end")

    decisions = load.finish()
    for member in MEMBERS:
        wait_for(
            f"{member} to hold all {len(decisions)} decisions as the clients saw them",
            lambda member=member: decisions.items() <= exported(cluster, member).items(),
        )
        assert inspect(cluster.container(member))["RestartCount"] == 0, f"{member} crashed"

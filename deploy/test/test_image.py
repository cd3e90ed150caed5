"""deploy/Dockerfile builds a small image that needs no privileges."""

import images
from support import BINARY, Containers, assert_decides, inspect, once, run


def test_a_bare_container_decides_unprivileged_on_a_read_only_root():
    with Containers() as containers:
        confined = ("--network=none", "--read-only", "--cap-drop=ALL")
        member = containers.start("bare", *confined, images.yolmt())
        assert "Uid:\t10001\t10001" in run("docker", "exec", member, "cat", "/proc/1/status")
        assert_decides("docker", "exec", "--env=YOLMT_ENDPOINTS=127.0.0.1:7701", member, "yolmt")
        run("docker", "stop", "--time=60", member)
        assert inspect(member)["State"]["ExitCode"] == 0


def test_the_image_adds_little_to_its_base():
    added = inspect(images.yolmt())["Size"] - inspect(images.debian())["Size"]
    binary = int(run(*once("--entrypoint=stat", images.yolmt(), "-c%s", "/usr/local/bin/yolmt")))
    assert added - binary < 20e6
    # A given binary may be a debug build, whose size says nothing of the Dockerfile.
    assert BINARY or binary < 25e6

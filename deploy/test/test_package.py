"""The .deb installs on a bare Debian, and what it installs works."""

import shutil
from pathlib import Path

import pytest

import images
from support import (
    BINARY,
    BUILD_SECONDS,
    ROOT,
    Containers,
    assert_decides,
    assert_dev_decides,
    attempt,
    once,
    run,
    wait_for,
)

UNIT = "/lib/systemd/system/yolmt.service"
# systemd must be able to mount, and to write to the container's own cgroup, of version 1 or 2.
# It starts only the journal, and none of the units that set a machine up.
SYSTEMD_OPTIONS = (
    *("--network=none", "--cgroupns=private", "--env=container=docker", "--tmpfs=/run"),
    *("--cap-add=SYS_ADMIN", "--security-opt=apparmor=unconfined"),
    *(f"--tmpfs={top}/systemd/system/sysinit.target.wants" for top in ("/lib", "/etc")),
)
BOOT = (
    "cd /sys/fs/cgroup; [ -d systemd ] && cd systemd; mount -o remount,bind,rw . && "
    "exec /lib/systemd/systemd --unit=systemd-journald.service"
)


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    """A Debian on which apt has installed the package and what it depends on."""
    if BINARY:
        package = Path(run(ROOT / "scripts/package.sh", BINARY, tmp_path_factory.mktemp("deb")))
    else:
        run("make", "package", cwd=ROOT, timeout=BUILD_SECONDS)
        built = (ROOT / "target/package").glob("yolmt_*.deb")
        package = max(built, key=lambda path: path.stat().st_mtime)
    tools = images.apt_install("man-db", "systemd", "zsh")
    return images.build(
        "package",
        images.build("package-tools", images.debian(), tools),
        "COPY yolmt.deb /",
        images.apt_install("/yolmt.deb"),
        fill=lambda context: shutil.copy(package, context / "yolmt.deb"),
        inputs=package.read_bytes(),
    )


def test_dev_decides(image):
    assert_dev_decides(image)


def test_systemd_accepts_the_unit_and_it_is_not_enabled(image):
    verified = attempt(*once(image, "systemd-analyze", "verify", UNIT))
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, "")
    assert attempt(*once(image, "systemctl", "is-enabled", "yolmt")).stdout.strip() == "disabled"


@pytest.mark.parametrize("disk", [None, "/srv/disk", "/mnt/disk", "/home"])
def test_the_service_decides_under_systemd(image, disk):
    options = [*SYSTEMD_OPTIONS, *([f"--tmpfs={disk}"] if disk else [])]
    with Containers() as containers:
        host = ("docker", "exec", containers.start("systemd", *options, image, "sh", "-c", BOOT))
        wait_for("systemd", lambda: attempt(*host, "systemctl", "show").returncode == 0)
        directory = f"{disk or '/var/lib'}/yolmt"
        if disk:
            run(*host, "install", "-d", "-o", "yolmt", "-g", "yolmt", "-m", "700", directory)
            run(*host, "sh", "-c", f"echo YOLMT_DATA_DIR={directory}/data >>/etc/default/yolmt")
        run(*host, "systemctl", "start", "yolmt")
        assert_decides(*host, "env", "YOLMT_ENDPOINTS=127.0.0.1:7701", "yolmt")
        assert run(*host, "stat", "--format=%U", f"{directory}/data/CURRENT") == "yolmt"

        run(*host, "systemctl", "reload", "yolmt")
        wait_for("the reload", lambda: "SIGHUP" in run(*host, "journalctl", "--unit=yolmt"))
        run(*host, "systemctl", "stop", "yolmt")
        assert run(*host, "systemctl", "show", "--value", "--property=Result", "yolmt") == "success"


def test_the_settings_file_names_real_options(image):
    settings = run(*once(image, "grep", "-o", "YOLMT_[A-Z_]*=", "/etc/default/yolmt")).split()
    help_text = run(*once(image, "yolmt", "serve", "--help"))
    assert [name for name in settings if name.rstrip("=") not in help_text] == []


def test_man_shows_the_page(image):
    page = run(*once(image, "man", "yolmt"))
    assert "YOLMT PROPOSE" in page
    assert "--members" in page


def test_shells_find_the_completions(image):
    bash = (
        "source /usr/share/bash-completion/completions/yolmt; COMP_WORDS=(yolmt prop); "
        'COMP_CWORD=1; _yolmt yolmt prop yolmt; echo "${COMPREPLY[@]}"'
    )
    assert run(*once(image, "bash", "-c", bash)) == "propose"
    zsh = "autoload -U compinit; compinit -D; echo $_comps[yolmt]"
    assert run(*once(image, "zsh", "-c", zsh)) == "_yolmt"
    run(*once(image, "grep", "-q", "propose", "/usr/share/fish/vendor_completions.d/yolmt.fish"))


def test_a_purge_keeps_the_data(image):
    script = (
        "mkdir /var/lib/yolmt; echo kept >/var/lib/yolmt/data; dpkg --purge yolmt >&2; "
        "test ! -e /usr/bin/yolmt; test ! -e /etc/default/yolmt; cat /var/lib/yolmt/data"
    )
    assert run(*once(image, "sh", "-ec", script)) == "kept"

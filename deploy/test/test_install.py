"""`cargo install` from the repository's last commit gives a working binary."""

import json

import pytest

import images
from support import BUILD_SECONDS, ROOT, assert_dev_decides, run


@pytest.fixture
def target():
    """The checkout's target directory, so that `make package` compiles nothing twice.

    Cargo files a commit's crates and the checkout's under the same names, and never checks
    whether a commit's sources are newer. So neither may find the other's if they differ.
    """
    metadata = json.loads(run("cargo", "metadata", "--no-deps", "--format-version=1", cwd=ROOT))
    ours = [f"--package={package['name']}" for package in metadata["packages"]]
    clean = ("cargo", "clean", "--release", *ours)
    run(*clean, cwd=ROOT, timeout=BUILD_SECONDS)
    yield metadata["target_directory"]
    if run("git", "status", "--porcelain", cwd=ROOT):
        run(*clean, cwd=ROOT, timeout=BUILD_SECONDS)


def test_cargo_install_from_git(target, tmp_path):
    source = ("--git", ROOT.as_uri(), "--rev", run("git", "rev-parse", "HEAD", cwd=ROOT))
    places = ("--root", tmp_path, "--target-dir", target)
    run("cargo", "install", "--locked", *source, *places, "yolmt", cwd="/", timeout=BUILD_SECONDS)

    binary = tmp_path / "bin/yolmt"
    assert list(binary.parent.iterdir()) == [binary]
    assert "librocksdb.so" in run("ldd", binary)
    assert_dev_decides(f"--volume={binary}:/usr/local/bin/yolmt:ro", images.debian_with_rocksdb())

"""`cargo install` from the repository's last commit gives a working binary."""

import images
from support import BUILD_SECONDS, ROOT, assert_dev_decides, run


def test_cargo_install_from_git(tmp_path):
    source = ("--git", ROOT.as_uri(), "--rev", run("git", "rev-parse", "HEAD", cwd=ROOT))
    # The checkout's target directory, so that `make package` compiles no dependency again.
    places = ("--root", tmp_path, "--target-dir", ROOT / "target")
    run("cargo", "install", "--locked", *source, *places, "yolmt", cwd="/", timeout=BUILD_SECONDS)

    binary = tmp_path / "bin/yolmt"
    assert list(binary.parent.iterdir()) == [binary]
    assert "librocksdb.so" in run("ldd", binary)
    assert_dev_decides(f"--volume={binary}:/usr/local/bin/yolmt:ro", images.debian_with_rocksdb())

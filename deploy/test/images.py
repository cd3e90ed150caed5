"""Stand-ins for the public base images, and the project's images built on them.

No image is pulled. Debian comes from debootstrap and the machine's own mirror, Rust from the
machine's toolchain, and crates and wheels from the machine's cargo and pip. Each function
returns a tag.
"""

import functools
import hashlib
import os
import shutil
import sys
import tempfile
import tomllib
from pathlib import Path

from support import BINARY, BUILD_SECONDS, DEPLOY, ROOT, WORK, attempt, run

SUITE = "bookworm"
# The machine's network, so that apt reaches the mirror in the same way as outside.
BUILD = ("docker", "build", "--force-rm", "--network=host")


def exists(tag):
    return attempt("docker", "image", "inspect", tag).returncode == 0


def apt_install(*packages):
    return (
        "RUN apt-get update && apt-get install -y --no-install-recommends "
        f"{' '.join(packages)} && rm -rf /var/lib/apt/lists/*"
    )


def scratch():
    WORK.mkdir(parents=True, exist_ok=True)
    return tempfile.TemporaryDirectory(dir=WORK)


def build(name, base, *steps, fill=None, inputs=b""):
    """Builds an image, unless it exists with the same base, steps and `inputs`.

    `fill` puts files into the build context.
    """
    tag = f"yolmt-test/{name}"
    dockerfile = "\n".join([f"FROM {base}", *steps])
    base_id = run("docker", "image", "inspect", "--format={{.Id}}", base)
    key = hashlib.sha256((base_id + dockerfile).encode() + inputs).hexdigest()
    built = attempt("docker", "image", "inspect", "--format={{.Config.Labels.recipe}}", tag)
    if built.stdout.strip() != key:
        with scratch() as context:
            Path(context, "Dockerfile").write_text(f"{dockerfile}\nLABEL recipe={key}\n")
            if fill:
                fill(Path(context))
            run(*BUILD, f"--tag={tag}", context, timeout=BUILD_SECONDS)
    return tag


def debian_mirror():
    def ask():
        wanted = (f"Codename: {SUITE}", "Label: Debian")
        return run("apt-get", "indextargets", "--format=$(REPO_URI)", *wanted).split()

    if not ask():
        attempt("apt-get", "update")
    mirrors = ask()
    assert mirrors, f"apt has no source for Debian {SUITE}"
    return mirrors[0]


@functools.cache
def debian():
    """Stands in for debian:bookworm-slim."""
    tag = "yolmt-test/debian"
    if exists(tag):
        return tag
    with scratch() as directory:
        tree, archive = Path(directory, "tree"), Path(directory, "tree.tar")
        # In a mount namespace, so that an interrupted run leaves nothing mounted in the tree.
        bootstrap = ("unshare", "--mount", "debootstrap", "--variant=minbase")
        run(*bootstrap, SUITE, tree, debian_mirror(), timeout=BUILD_SECONDS)
        for bulk in ("var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale"):
            shutil.rmtree(tree / bulk)
            (tree / bulk).mkdir()
        proxies = run("apt-config", "dump", "Acquire::http", "Acquire::https")
        (tree / "etc/apt/apt.conf.d/stand-in").write_text(
            f'{proxies}\nAcquire::Retries "5";\nDir::Cache::pkgcache "";\n'
            'Dir::Cache::srcpkgcache "";\nAcquire::Languages "none";\n'
            'DPkg::Post-Invoke { "rm -f /var/cache/apt/archives/*.deb"; };\n'
        )
        (tree / "etc/dpkg/dpkg.cfg.d/stand-in").write_text("force-unsafe-io\n")
        (tree / "etc/ssl/certs").mkdir(parents=True, exist_ok=True)
        shutil.copy("/etc/ssl/certs/ca-certificates.crt", tree / "etc/ssl/certs")
        run("tar", "-C", tree, "-cf", archive, ".")
        run("docker", "import", "--change=LABEL yolmt-test-image=true", archive, tag)
    return tag


@functools.cache
def rust():
    """Stands in for rust:1-slim-bookworm. It holds the crates, so cargo needs no network."""
    sysroot = Path(run("rustc", "--print=sysroot", cwd=ROOT))
    cargo_home = Path(os.environ.get("CARGO_HOME", Path.home() / ".cargo"))

    def copy_toolchain(context):
        (context / "rust/bin").mkdir(parents=True)
        run("cp", "-a", sysroot / "bin/rustc", sysroot / "bin/cargo", context / "rust/bin")
        run("cp", "-a", sysroot / "lib", context / "rust")

    def copy_crates(context):
        run("cargo", "fetch", "--locked", cwd=ROOT, timeout=BUILD_SECONDS)
        for part in ("registry/index", "registry/cache"):
            shutil.copytree(cargo_home / part, context / "cargo" / part)
        # It may name a mirror, under whose name the crates are then filed.
        if (cargo_home / "config.toml").exists():
            shutil.copy(cargo_home / "config.toml", context / "cargo")

    toolchain = build(
        "toolchain",
        debian(),
        apt_install("gcc", "libc6-dev"),
        "COPY rust /opt/rust",
        "ENV PATH=/opt/rust/bin:$PATH CARGO_HOME=/opt/cargo CARGO_NET_OFFLINE=true",
        fill=copy_toolchain,
        inputs=run("rustc", "--version", cwd=ROOT).encode(),
    )
    lock = (ROOT / "Cargo.lock").read_bytes()
    return build("rust", toolchain, "COPY cargo /opt/cargo", fill=copy_crates, inputs=lock)


@functools.cache
def python():
    """Stands in for python:3.11-slim-bookworm. It holds the wheels that the package needs."""
    manifest = tomllib.loads((ROOT / "client/python/pyproject.toml").read_text())
    needs = manifest["build-system"]["requires"] + manifest["project"]["dependencies"]

    def download(context):
        pip = (sys.executable, "-m", "pip", "download", f"--dest={context}/wheels")
        run(*pip, "--only-binary=:all:", "--python-version=3.11", *needs, timeout=BUILD_SECONDS)

    return build(
        "python",
        debian(),
        apt_install("python3-venv"),
        "RUN python3 -m venv /opt/python",
        "COPY wheels /wheels",
        "ENV PATH=/opt/python/bin:$PATH PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels",
        fill=download,
        inputs=repr(needs).encode(),
    )


@functools.cache
def prometheus():
    """Stands in for prom/prometheus, with Debian's build."""
    return build(
        "prometheus",
        debian(),
        apt_install("prometheus"),
        "RUN install -d -o nobody /prometheus",
        "USER nobody",
        'ENTRYPOINT ["prometheus"]',
    )


@functools.cache
def debian_with_rocksdb():
    return build("rocksdb", debian(), apt_install("librocksdb7.8"))


def build_from_checkout(tag, dockerfile, *options):
    run(*BUILD, f"--tag={tag}", f"--file={dockerfile}", *options, ROOT, timeout=BUILD_SECONDS)
    return tag


@functools.cache
def yolmt():
    """The image of deploy/Dockerfile."""
    dockerfile = DEPLOY / "Dockerfile"
    if BINARY:
        last_stage = dockerfile.read_text().split("FROM ${RUNTIME_IMAGE}\n")[1]

        def copy_binary(context):
            run("install", "-D", BINARY, context / "usr/local/bin/yolmt")
            run("cp", ROOT / "LICENSE-APACHE", ROOT / "LICENSE-MIT", context)

        steps = last_stage.replace("--from=build ", "")
        return build("given", debian(), steps, fill=copy_binary, inputs=Path(BINARY).read_bytes())
    bases = (f"--build-arg=RUST_IMAGE={rust()}", f"--build-arg=RUNTIME_IMAGE={debian()}")
    # Every stage gets a tag, which keeps its layers from being pruned with the stale ones.
    for stage in ("skeleton", "dependencies", "build"):
        build_from_checkout(f"yolmt-test/stage-{stage}", dockerfile, f"--target={stage}", *bases)
    return build_from_checkout("yolmt-test/yolmt", dockerfile, *bases)


@functools.cache
def algorithm():
    """The image of deploy/algorithm.Dockerfile."""
    base = f"--build-arg=PYTHON_IMAGE={python()}"
    return build_from_checkout("yolmt-test/algorithm", DEPLOY / "algorithm.Dockerfile", base)

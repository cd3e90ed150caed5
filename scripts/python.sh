#!/usr/bin/env bash
# Lints, tests and regenerates the Python code. Its environments live in target/python.
set -euo pipefail
YOLMT_BIN=${YOLMT_BIN:+$(realpath -m "$YOLMT_BIN")}
cd "$(dirname "$0")/.."

package=$PWD/client/python
work=$PWD/target/python
tools=$work/tools/bin
export PIP_DISABLE_PIP_VERSION_CHECK=1 RUFF_CACHE_DIR=$work/ruff-cache
# Without cached bytecode, every Python process of the tests would compile gRPC anew.
unset PYTHONPATH PYTHONDONTWRITEBYTECODE

# Each directory keeps a copy of the list that filled it, and is made anew when the list changes.
prepare_tools() {
    local pins=$package/requirements/tools.txt
    cmp -s "$pins" "$work/tools/pins.txt" && "$tools/python" -c '' && return
    "${PYTHON:-python3}" -m venv --clear "$work/tools"
    "$tools/pip" install --quiet --no-compile --requirement "$pins"
    cp "$pins" "$work/tools/pins.txt"
}

prepare_wheels() {
    local pins=$package/requirements/test.txt
    cmp -s "$pins" "$work/wheels/pins.txt" && return
    rm -rf "$work/wheels"
    "$tools/pip" download --quiet --dest "$work/wheels" --requirement "$pins"
    cp "$pins" "$work/wheels/pins.txt"
}

# Only the contracts that the package speaks.
generate_into() {
    "$tools/python" -m grpc_tools.protoc --proto_path=proto \
        --python_out="$1" --pyi_out="$1" --grpc_python_out="$1" \
        proto/yolmt/v1/{algorithm,consensus,key,lock,log,write}.proto
}

check_stubs() {
    rm -rf "$work/stubs"
    mkdir "$work/stubs"
    generate_into "$work/stubs"
    diff --brief --recursive --exclude=__init__.py --exclude=__pycache__ \
        "$work/stubs/yolmt/v1" "$package/src/yolmt/v1" ||
        { echo "the stubs do not match proto/: run scripts/python.sh generate" >&2; exit 1; }
}

run_lint() {
    "$tools/ruff" check .
    "$tools/ruff" format --diff .
    check_stubs
    "$tools/mypy" --strict --config-file "$package/pyproject.toml" --cache-dir "$work/mypy-cache" \
        "$package/src" "$package/examples"
}

# Makes target/python/clean, an environment with the built package and the test tools.
install_package() {
    prepare_wheels
    rm -rf "$work/dist"
    (cd "$package" && "$tools/python" -m hatchling build --target wheel --directory "$work/dist")

    local python=$work/clean/bin/python
    local install=("$tools/pip" --python "$python" install --quiet --no-compile --no-index
        --find-links "$work/wheels")
    "$tools/python" -m venv --clear --without-pip "$work/clean"
    # The wheel goes in alone first, so that no test tool can hide a missing dependency.
    "${install[@]}" "$work"/dist/*.whl
    "$python" -c 'import yolmt, yolmt.algorithm'
    "${install[@]}" --requirement "$package/requirements/test.txt"
}

run_tests() {
    export YOLMT_BIN=${YOLMT_BIN:-$PWD/target/debug/yolmt}
    install_package
    cd "$package"
    "$work/clean/bin/python" -m pytest -q -p no:cacheprovider "$@"
}

case ${1:-} in
lint) prepare_tools; run_lint ;;
format) prepare_tools; "$tools/ruff" check --fix-only .; "$tools/ruff" format . ;;
test) prepare_tools; run_tests "${@:2}" ;;
install) prepare_tools; install_package ;;
generate) prepare_tools; generate_into "$package/src" ;;
*)
    echo "usage: $0 lint | format | test [PYTEST ARGUMENTS] | install | generate" >&2
    exit 2
    ;;
esac

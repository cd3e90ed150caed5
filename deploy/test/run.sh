#!/bin/bash
# Tests what is shipped, with the real tools. Needs root on Debian 12, and for all stages but
# `lint`, `manifests` and `alerts` a Docker daemon.
# Usage: deploy/test/run.sh [STAGE...]
#
# With DEPLOY_TEST_BINARY=PATH, every stage but `install` tests that binary, which
# saves the release builds. PYTEST_ADDOPTS narrows a stage, as in '-k tls'.
set -euo pipefail
DEPLOY_TEST_BINARY=${DEPLOY_TEST_BINARY:+$(realpath "$DEPLOY_TEST_BINARY")}
cd "$(dirname "$0")/../.."

# The quick ones first. `package` follows `install`, whose compiled dependencies it uses.
all=(lint manifests alerts image compose monitoring pods install package clients)
stages=("${@:-${all[@]}}")
for stage in "${stages[@]}"; do
    if [[ " ${all[*]} " != *" $stage "* ]]; then
        echo "run.sh: there is no stage '$stage'; the stages are: ${all[*]}" >&2
        exit 2
    fi
done

work=$PWD/target/deploy
venv=$work/venv
export DEPLOY_TEST_BINARY DEPLOY_TEST_RUN=yolmt-test-$$-$RANDOM
export PYTHONDONTWRITEBYTECODE=1

install_tools() {
    local package missing=()
    for package in debootstrap docker-compose dpkg-dev g++ git libclang-dev librocksdb-dev \
        make openssl pkg-config shellcheck; do
        [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] ||
            missing+=("$package")
    done
    if [ ${#missing[@]} -gt 0 ]; then
        apt-get update -qq || echo "run.sh: some package lists are stale; trying with them" >&2
        DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=300 -o Acquire::Retries=3 \
            install -qq -y --no-install-recommends "${missing[@]}"
    fi
    if ! cmp -s deploy/test/requirements.txt "$venv/requirements.txt"; then
        python3 -m venv --clear "$venv"
        "$venv/bin/pip" install --quiet --requirement deploy/test/requirements.txt
        cp deploy/test/requirements.txt "$venv/requirements.txt"
    fi
}

# The tests remove what they make. This is for a run that was interrupted.
clean_up() {
    local label
    docker info >/dev/null 2>&1 || return 0
    for label in "yolmt-test-run=$DEPLOY_TEST_RUN" "com.docker.compose.project=$DEPLOY_TEST_RUN"; do
        docker ps -aq --filter "label=$label" | xargs -r docker rm -fv
        docker network ls -q --filter "label=$label" | xargs -r docker network rm
        docker volume ls -q --filter "label=$label" | xargs -r docker volume rm
    done
    # Tagged images stay, as the next run's cache. Untagged ones may be the steps of
    # another run's build, so only the last run to end removes them.
    flock --exclusive --nonblock 9 && docker image prune --force --filter label=yolmt-test-image
}

lint() {
    shellcheck deploy/test/*.sh deploy/debian/{postinst,prerm,postrm} \
        scripts/{package,setup,upgrade-test,with-rocksdb}.sh
    "$venv/bin/ruff" check --no-cache deploy
    "$venv/bin/ruff" format --no-cache --diff deploy
    "$venv/bin/mypy" --strict --cache-dir "$work/mypy" deploy/monitoring
}

clients() {
    [ -n "$DEPLOY_TEST_BINARY" ] || make build
    YOLMT_BIN=${DEPLOY_TEST_BINARY:-$PWD/target/release/yolmt} client/examples/test.sh
}

install_tools
exec 9>/run/lock/yolmt-test-images
flock --shared 9
trap 'clean_up >/dev/null || true' EXIT

for stage in "${stages[@]}"; do
    echo "== $stage"
    began=$SECONDS
    case $stage in
    lint) lint ;;
    clients) clients ;;
    *) PATH=$venv/bin:$PATH scripts/with-rocksdb.sh pytest "deploy/test/test_$stage.py" ;;
    esac
    echo "== $stage passed in $((SECONDS - began)) s"
done

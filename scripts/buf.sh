#!/usr/bin/env bash
# Runs a pinned buf, which it installs under target/.
set -euo pipefail
cd "$(dirname "$0")/.."

version=1.75.0
venv=target/buf-$version
if [ ! -x "$venv/bin/buf" ]; then
    python3 -m venv --clear "$venv"
    "$venv/bin/pip" install --quiet --disable-pip-version-check "buf-bin==$version"
fi
exec "$venv/bin/buf" "$@"

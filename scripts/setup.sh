#!/usr/bin/env bash
# Installs the Debian or Ubuntu packages that a task needs and that are missing.
set -euo pipefail

packages=(g++ libclang-dev librocksdb-dev make pkg-config)
case ${1:-} in
build) ;;
test) packages+=(bsdutils chromium curl openssl python3 python3-venv) ;;
upgrade) packages+=(bsdutils git openssl python3 python3-venv) ;;
deploy) packages+=(e2fsprogs iproute2 mount nftables python3 python3-venv) ;;
bench) packages+=(strace) ;;
*) echo "usage: $0 build | test | upgrade | deploy | bench" >&2; exit 2 ;;
esac

command -v cargo >/dev/null || { echo "setup: Rust is missing; install it with rustup" >&2; exit 1; }
if ! command -v dpkg-query >/dev/null; then
    echo "setup: this is not Debian or Ubuntu; assuming that you have: ${packages[*]}" >&2
    exit 0
fi

missing=()
for package in "${packages[@]}"; do
    [ "$(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null)" = installed ] || missing+=("$package")
done
[ ${#missing[@]} -gt 0 ] || exit 0

as_root=()
[ "$(id -u)" = 0 ] || as_root=(sudo)
echo "setup: installing with ${as_root[*]:+sudo }apt-get: ${missing[*]}"
apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300 -o Acquire::Retries=3)
"${apt[@]}" update || echo "setup: some package lists are stale; trying with them" >&2
install=("${apt[@]}" install -y --no-install-recommends)
"${install[@]}" "${missing[@]}" >/dev/null && exit 0

# The build can do without the system's RocksDB, but not without the others.
[[ " ${missing[*]} " == *" librocksdb-dev "* ]] || exit 1
echo "setup: trying again without librocksdb-dev" >&2
mapfile -t needed < <(printf '%s\n' "${missing[@]}" | grep -vx librocksdb-dev)
[ ${#needed[@]} -eq 0 ] || "${install[@]}" "${needed[@]}" >/dev/null

#!/usr/bin/env bash
# Benchmarks the release build beside etcd. Arguments go to yolmt-compare:
#   scripts/bench.sh --help
#   scripts/bench.sh single --repeats 1 --seconds 3
# etcd is $ETCD, or else the first of: conda-forge's if micromamba is installed, the one on the
# PATH, and Debian's. The results name its version.
set -euo pipefail
shopt -s inherit_errexit
cd "$(dirname "$0")/.."

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
programs=$target/${BENCH_PROFILE:-release}
conda_version=3.4.16

for program in yolmt yolmt-compare; do
    if [[ ! -x $programs/$program ]]; then
        echo "$programs/$program is missing; 'make bench' builds it" >&2
        exit 1
    fi
done

# Prints the path of etcd, after unpacking one under the target directory if need be.
find_etcd() {
    if [[ -n ${ETCD:-} ]]; then
        echo "$ETCD"
    elif command -v micromamba >/dev/null; then
        local prefix=$target/etcd/conda-forge-$conda_version
        [[ -x $prefix/bin/etcd ]] || micromamba create --yes --quiet --prefix "$prefix" \
            --override-channels --channel conda-forge "etcd=$conda_version" >&2
        echo "$prefix/bin/etcd"
    elif command -v etcd >/dev/null; then
        command -v etcd
    elif command -v apt-get >/dev/null; then
        [[ -x $target/etcd/debian/usr/bin/etcd ]] || unpack_debian_etcd "$target/etcd/debian" >&2
        echo "$target/etcd/debian/usr/bin/etcd"
    else
        echo "bench: etcd is missing; set ETCD to its path, or pass --without-etcd" >&2
        return 1
    fi
}

# Installing the package would need root, and would start a service.
unpack_debian_etcd() {
    rm -rf "$1"
    mkdir -p "$1"
    if ! (cd "$1" && apt-get -qq download etcd-server && dpkg-deb --extract ./*.deb .); then
        echo "bench: cannot fetch etcd-server; run 'apt-get update', or set ETCD to the path of etcd"
        return 1
    fi
}

etcd=etcd
[[ " $* " =~ \ (--without-etcd|--etcd|--help|-h)[\ =] ]] || etcd=$(find_etcd)

exec "$programs/yolmt-compare" --yolmt "$programs/yolmt" --etcd "$etcd" \
    --data-dir "$target/bench" --out "$target/bench" "$@"

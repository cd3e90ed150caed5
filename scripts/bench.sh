#!/usr/bin/env bash
# Benchmarks the release build beside etcd. Arguments go to yolmt-compare:
#   scripts/bench.sh --help
#   scripts/bench.sh single --repeats 1 --seconds 3
# etcd is $ETCD, or else the first of: Debian 13's (3.5), the one on the PATH, and conda-forge's
# (3.4) if micromamba is installed. The results name its version.
set -euo pipefail
shopt -s inherit_errexit
cd "$(dirname "$0")/.."

target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
programs=$target/${BENCH_PROFILE:-release}
debian_suite=trixie
conda_version=3.4.16

for program in yolmt yolmt-compare; do
    if [[ ! -x $programs/$program ]]; then
        echo "$programs/$program is missing; 'make bench' builds it" >&2
        exit 1
    fi
done

# Prints the path of etcd, after unpacking one under the target directory if need be.
find_etcd() {
    local debian=$target/etcd/debian-$debian_suite
    if [[ -n ${ETCD:-} ]]; then
        echo "$ETCD"
    elif [[ -x $debian/usr/bin/etcd ]] || unpack_debian_etcd "$debian" >&2; then
        echo "$debian/usr/bin/etcd"
    elif command -v etcd >/dev/null; then
        command -v etcd
    elif command -v micromamba >/dev/null; then
        local prefix=$target/etcd/conda-forge-$conda_version
        [[ -x $prefix/bin/etcd ]] || micromamba create --yes --quiet --prefix "$prefix" \
            --override-channels --channel conda-forge "etcd=$conda_version" >&2
        echo "$prefix/bin/etcd"
    else
        echo "bench: etcd is missing; set ETCD to its path, or pass --without-etcd" >&2
        return 1
    fi
}

# Asks this machine's Debian mirror, with package lists of its own. Installing the package would
# need root, and would start a service.
unpack_debian_etcd() {
    local keys=/usr/share/keyrings/debian-archive-keyring.gpg mirror
    command -v apt-get >/dev/null || return 1
    # shellcheck disable=SC2016 # apt fills in the field.
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
    [[ -n $mirror ]] || return 1
    local options=(-qq -o "Dir::Etc::sourcelist=$1/sources.list" -o Dir::Etc::sourceparts=/dev/null
        -o "Dir::State::lists=$1/lists" -o Dir::Cache::pkgcache= -o Dir::Cache::srcpkgcache=)
    rm -rf "$1"
    mkdir -p "$1/lists/partial"
    echo "deb [signed-by=$keys] $mirror $debian_suite main" >"$1/sources.list"
    (cd "$1" && apt-get "${options[@]}" update && apt-get "${options[@]}" download etcd-server &&
        dpkg-deb --extract ./*.deb . && usr/bin/etcd --version >/dev/null) || { rm -rf "$1"; return 1; }
}

etcd=etcd
[[ " $* " =~ \ (--without-etcd|--etcd|--help|-h)[\ =] ]] || etcd=$(find_etcd)

exec "$programs/yolmt-compare" --yolmt "$programs/yolmt" --etcd "$etcd" \
    --data-dir "$target/bench" --out "$target/bench" "$@"

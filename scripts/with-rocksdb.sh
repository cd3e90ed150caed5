#!/usr/bin/env bash
# Runs a command, usually cargo, so that it links the system's RocksDB if that is fit, and
# otherwise says why and lets it compile the bundled copy.
# Usage: scripts/with-rocksdb.sh COMMAND...
set -euo pipefail

# The oldest release that the tests have run against.
oldest=7.8
symbols=$(dirname "$0")/rocksdb-symbols.txt

(($# > 0)) || { echo "usage: $0 COMMAND..." >&2; exit 2; }

# These settings of the rocksdb crate say that the caller has made the choice.
if [[ ${ROCKSDB_COMPILE:-} =~ ^(1|true)$ || (-n ${ROCKSDB_STATIC+set} && -n ${ROCKSDB_LIB_DIR:-}) ]]; then
    exec "$@"
fi

# A version number is not enough: releases remove functions as well as add them. So this links
# and starts a program that refers to every function that we use. Prints what is wrong, if anything.
probe() (
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    {
        sed 's/.*/void &(void);/' "$symbols"
        echo 'void (*functions[])(void) = {'
        sed 's/$/,/' "$symbols"
        echo '}; int main(void) { return 0; }'
    } >"$work/probe.c"
    if ! LC_ALL=C cc "$work/probe.c" -o "$work/probe" -L"$1" -lrocksdb 2>"$work/errors"; then
        mapfile -t missing < <(grep -owFf "$symbols" "$work/errors" | sort -u)
        if ((${#missing[@]} > 0)); then
            echo "lacks ${#missing[@]} of the functions that yolmt uses, such as ${missing[0]}"
        else
            echo "cannot be linked ($(head -n 1 "$work/errors"))"
        fi
    # Status 126 is a temporary directory that allows no programs, which says nothing of RocksDB.
    elif "$work/probe" 2>"$work/errors" || (($? == 126)); then
        return
    else
        echo "links, but does not load ($(head -n 1 "$work/errors" | sed "s|^$work/probe: ||"))"
    fi
)

directory=${ROCKSDB_LIB_DIR:-}
version=
if [[ -z $directory ]]; then
    directory=$(pkg-config --variable=libdir rocksdb 2>/dev/null) || true
    version=$(pkg-config --modversion rocksdb 2>/dev/null) || true
fi

if [[ -z $directory ]]; then
    problem="pkg-config finds no RocksDB on this system (yolmt needs $oldest or later)"
elif [[ -n $version ]] && ! printf '%s\n' "$oldest" "$version" | sort -C -V; then
    problem="the system's RocksDB $version is too old (yolmt needs $oldest or later)"
elif ! compgen -G "$directory/librocksdb.*" >/dev/null; then
    problem="there is no RocksDB library in $directory"
else
    problem=$(probe "$directory")
    problem=${problem:+the RocksDB in $directory $problem}
fi

if [[ -z $problem ]]; then
    export ROCKSDB_LIB_DIR=$directory
else
    echo "rocksdb: $problem; using the bundled copy, whose first build takes many minutes" >&2
    unset ROCKSDB_LIB_DIR
fi
exec "$@"

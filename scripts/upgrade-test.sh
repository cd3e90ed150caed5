#!/usr/bin/env bash
# Tests this checkout against the released commit: rolling upgrades in both directions, and the
# released command line, Python package and fuzz targets against the current code.
# `make test-upgrade` runs it with the right RocksDB. Arguments go to the Rust tests.
set -euo pipefail
cd "$(dirname "$0")/.."

released=55d519937cfa89db93d2c2af321e1768f3cc98bf
target=$(realpath -m "${CARGO_TARGET_DIR:-target}")
work=$target/upgrade/${released:0:7}
old_binary=$work/yolmt-released
new_binary=$(realpath -m "${YOLMT_BIN:-$target/debug/yolmt}")

step() { printf '\n== %s\n' "$*"; }

extract_release() {
    [[ ! -d $work/source ]] || return 0
    if ! git cat-file -e "$released^{commit}" 2>/dev/null; then
        echo "upgrade-test: the released commit ${released:0:7} is not in this checkout's history;" \
            "use a full clone, or run 'git fetch --unshallow' in a shallow one" >&2
        exit 1
    fi
    rm -rf "$work/partial"
    mkdir -p "$work/partial"
    git archive "$released" | tar -x -C "$work/partial"
    mv "$work/partial" "$work/source"
}

# Cargo files both trees' crates under the same names, so they must not share a target directory.
# The release gets its own, which starts with copies of the compiled third-party crates.
build_release() {
    [[ ! -x $old_binary ]] || return 0
    rm -rf "$work/target"
    mkdir -p "$work/target"
    (cd "$target" && find debug/{.fingerprint,build,deps} -mindepth 1 -maxdepth 1 ! -name '*yolmt*' \
        \( -type d -o -name 'lib*' -o -name '*.d' \) \
        -exec cp -a --reflink=auto --parents -t "$work/target" {} +)
    # Selecting a test gives the dependencies the features that the copies were built with.
    (cd "$work/source" && CARGO_INCREMENTAL=0 \
        cargo build --locked --workspace --bin yolmt --test cli --target-dir "$work/target")
    mv "$work/target/debug/yolmt" "$old_binary"
    rm -rf "$work/target"
}

check_released_fuzz_targets() {
    rm -rf "$work/fuzz"
    cp -a "$work/source/fuzz" "$work/fuzz"
    local core
    core=$(realpath --relative-to="$work/fuzz" .)
    sed -i "s|^yolmt-core = .*|yolmt-core = { path = '$core' }|" "$work/fuzz/Cargo.toml"
    grep -qF "'$core'" "$work/fuzz/Cargo.toml"
    # A check links nothing, so libFuzzer need not be compiled.
    CUSTOM_LIBFUZZER_PATH=$work/libunused.a \
        cargo check --manifest-path "$work/fuzz/Cargo.toml" --bins --target-dir "$work/fuzz-target"
}

extract_release
step "Building this checkout"
cargo build --locked --workspace --bin yolmt --test upgrade
step "Building the released commit ${released:0:7}"
build_release

step "Upgrades, going back, and the released command line"
YOLMT_BIN=$new_binary YOLMT_RELEASED_BIN=$old_binary \
    cargo test --locked --workspace --test upgrade -- --ignored "$@"
step "The released Python package, with its own tests, against new members"
YOLMT_BIN=$new_binary "$work/source/scripts/python.sh" test
step "The released fuzz targets against the current core"
check_released_fuzz_targets

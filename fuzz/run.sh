#!/usr/bin/env bash
# Runs every fuzz target for SECONDS (default 20). Needs a nightly toolchain and cargo-fuzz.
set -euo pipefail
cd "$(dirname "$0")"
seconds=${1:-20}

if ! cargo +nightly fuzz --version >/dev/null 2>&1; then
    echo "this needs: rustup toolchain install nightly && cargo install cargo-fuzz" >&2
    exit 2
fi

# The core has no unsafe code, so the address sanitizer would only slow the search.
for target in $(cargo +nightly fuzz list); do
    echo "== $target"
    mkdir -p "corpus/$target"
    [[ ! -d seeds/$target ]] || cp "seeds/$target"/* "corpus/$target"
    cargo +nightly fuzz run --sanitizer none --codegen-units 16 "$target" -- \
        -max_total_time="$seconds" -timeout=10 -len_control=20 -verbosity=0 -print_final_stats=1
done

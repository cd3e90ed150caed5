# Every target does its own set-up. See README.md.

# Link the system's RocksDB. It is looked up late, since set-up may have only just installed it.
CARGO = ROCKSDB_LIB_DIR="$${ROCKSDB_LIB_DIR:-$$(pkg-config --variable=libdir rocksdb)}" cargo

.PHONY: build demo test lint test-deploy soak bench package setup setup-test
.NOTPARALLEL:

build: setup
	$(CARGO) build --locked --release --package yolmt

demo: build
	scripts/demo.sh

test: setup-test
	$(CARGO) test --locked --workspace
	scripts/python.sh test

lint: setup-test
	cargo fmt --all --check
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	$(CARGO) clippy --locked --workspace --all-targets -- --deny warnings
	scripts/buf.sh lint proto
	scripts/python.sh lint

test-deploy:
	@scripts/setup.sh deploy
	$(CARGO) test --locked --workspace --no-run
	YOLMT_ROOT_TESTS=1 $(CARGO) test --locked --workspace --test networks loss
	deploy/test/run.sh

soak: setup-test build
	YOLMT_SOAK=1 YOLMT_BIN="$(CURDIR)/target/release/yolmt" \
		$(CARGO) test --locked --workspace --no-fail-fast -- --nocapture --test-threads 1

bench:
	@scripts/setup.sh bench
	$(CARGO) build --locked --release --package yolmt --package yolmt-compare
	scripts/bench.sh $(ARGS)

package: build
	scripts/package.sh

setup:
	@scripts/setup.sh build

setup-test:
	@scripts/setup.sh test

# Every target does its own set-up. See README.md.

# RocksDB is chosen for each command, since set-up may have only just installed the system's.
CARGO = scripts/with-rocksdb.sh cargo

.PHONY: build demo test lint test-deploy test-upgrade soak bench package setup setup-test
.NOTPARALLEL:

build: setup
	$(CARGO) build --locked --release --package yolmt

demo: setup
	$(CARGO) build --locked --profile demo --package yolmt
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
	YOLMT_ROOT_TESTS=1 $(CARGO) test --locked --workspace --test power_cuts
	deploy/test/run.sh

test-upgrade:
	@scripts/setup.sh upgrade
	scripts/with-rocksdb.sh scripts/upgrade-test.sh

SOAK = YOLMT_SOAK=1 YOLMT_BIN="$(CURDIR)/target/release/yolmt" $(CARGO) test --locked --workspace

soak: setup-test build
	$(SOAK) --no-fail-fast -- --nocapture --test-threads 1
	YOLMT_SOAK=1 YOLMT_BIN="$(CURDIR)/target/release/yolmt" \
		scripts/python.sh test -s tests/test_check_effort.py
	YOLMT_PYTHON="$(CURDIR)/target/python/clean/bin/python" \
		$(SOAK) --test histories -- --ignored --nocapture --test-threads 1
ifeq ($(shell id -u),0)
	@scripts/setup.sh deploy
	YOLMT_ROOT_TESTS=1 $(SOAK) --test power_cuts -- --nocapture --test-threads 1
else
	@echo "soak: the 100 power cuts were NOT run: they mount a file system, which needs root" >&2
endif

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

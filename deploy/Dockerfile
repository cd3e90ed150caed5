# From the repository's root: docker build -f deploy/Dockerfile -t yolmt:local .
# Both bases must be Debian 12, whose RocksDB the binary links.
ARG RUST_IMAGE=rust:1-slim-bookworm
ARG RUNTIME_IMAGE=debian:bookworm-slim

# The workspace with its code taken out. It changes only when a manifest does,
# so the compiled dependencies of the next stage stay cached. The empty function has a
# space in it because find would put a path in the place of bare braces.
FROM ${RUST_IMAGE} AS skeleton
COPY . /source
RUN cd /source \
 && find . -type f ! -name Cargo.toml ! -name Cargo.lock ! -name '*.rs' -delete \
 && find . -path '*/src/*' -name '*.rs' ! -name lib.rs ! -name main.rs ! -path '*/bin/*' -delete \
 && find . -type d -empty -delete \
 && find . -name '*.rs' -exec sh -c 'echo "#![allow(warnings)] fn main() { }" > "$1"' sh {} \;

FROM ${RUST_IMAGE} AS dependencies
RUN apt-get update \
 && apt-get install -y --no-install-recommends g++ libclang-dev librocksdb-dev make pkg-config \
 && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY --from=skeleton /source .
RUN ROCKSDB_LIB_DIR="$(pkg-config --variable=libdir rocksdb)" \
    cargo build --release --locked --package yolmt

FROM dependencies AS build
COPY . .
# Cargo goes by modification times, and the real files are older than the skeleton's build.
RUN find . -path ./target -prune -o -name '*.rs' -exec touch {} + \
 && ROCKSDB_LIB_DIR="$(pkg-config --variable=libdir rocksdb)" \
    cargo build --release --locked --package yolmt \
 && install -s target/release/yolmt /usr/local/bin/yolmt

FROM ${RUNTIME_IMAGE}
RUN apt-get update \
 && apt-get install -y --no-install-recommends librocksdb7.8 \
 && rm -rf /var/lib/apt/lists/* \
 && install -d -o 10001 -g 10001 /var/lib/yolmt
COPY LICENSE-APACHE LICENSE-MIT /usr/share/doc/yolmt/
COPY --from=build /usr/local/bin/yolmt /usr/local/bin/yolmt
LABEL org.opencontainers.image.title="yolmt" \
      org.opencontainers.image.description="Consensus as a service" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
# A number, so that Kubernetes can verify runAsNonRoot.
USER 10001:10001
WORKDIR /var/lib/yolmt
VOLUME /var/lib/yolmt
# One level down, since the root of a volume may hold lost+found.
ENV YOLMT_DATA_DIR=/var/lib/yolmt/data
EXPOSE 7701 7801 7901
ENTRYPOINT ["yolmt"]
CMD ["serve"]

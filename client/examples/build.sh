#!/usr/bin/env bash
# Generates the Go and Ruby stubs and builds the Go example with Debian's packages, in
# target/examples. It installs the packages that are missing, which needs root.
set -euo pipefail
cd "$(dirname "$0")/../.."
out=$PWD/target/examples

# Left to itself, apt gives gRPC version 1.3 of golang/protobuf, which panics on today's stubs.
missing=()
for package in golang-go golang-github-golang-protobuf-1-5-dev golang-google-grpc-dev \
    golang-google-protobuf-dev protobuf-compiler protobuf-compiler-grpc protoc-gen-go \
    protoc-gen-go-grpc ruby ruby-grpc; do
    [[ $(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2>&1) == installed ]] ||
        missing+=("$package")
done
if ((${#missing[@]})); then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get -o DPkg::Lock::Timeout=600 install -qq --yes \
        --no-install-recommends "${missing[@]}"
fi

rm -rf "$out/go" "$out/ruby"
mkdir -p "$out/go/src" "$out/ruby"
/usr/bin/protoc --proto_path=proto yolmt/v1/consensus.proto \
    --go_out="$out/go/src" --go-grpc_out="$out/go/src" \
    --ruby_out="$out/ruby" --grpc_out="$out/ruby" --plugin=protoc-gen-grpc=/usr/bin/grpc_ruby_plugin

# Debian ships Go libraries as a GOPATH, not as modules.
GO111MODULE=off GOPATH=$out/go:/usr/share/gocode GOCACHE=$out/go-cache CGO_ENABLED=0 \
    /usr/bin/go build -o "$out/propose-go" client/examples/go/main.go

//! Benchmarks yolmt and etcd side by side.

fn main() {}

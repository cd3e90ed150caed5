//! The `yolmt` binary.

fn main() {}

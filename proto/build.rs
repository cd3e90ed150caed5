//! Generates the messages and services, with `protox` so that no `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

/// What a member serves to clients.
const MEMBER: &[&str] = &[
    "yolmt/backup/v1/backup.proto",
    "yolmt/inspect/v1/inspect.proto",
    "yolmt/v1/consensus.proto",
    "yolmt/v1/key.proto",
    "yolmt/v1/lock.proto",
    "yolmt/v1/log.proto",
    "yolmt/v1/write.proto",
];
const ALGORITHM: &str = "yolmt/v1/algorithm.proto";
const PEER: &str = "yolmt/peer/v1/peer.proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=yolmt");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    for (files, name) in [(MEMBER, "consensus.bin"), (&[ALGORITHM], "algorithm.bin")] {
        fs::write(out.join(name), protox::compile(files, ["."])?.encode_to_vec())?;
    }
    let all = protox::compile(MEMBER.iter().chain(&[ALGORITHM, PEER]), ["."])?;
    tonic_prost_build::configure().bytes(".").compile_fds(all)?;
    Ok(())
}

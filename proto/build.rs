//! Generates the messages and services, with `protox` so that no `protoc` is needed.

use std::{env, error::Error, fs, path::PathBuf};

use prost::Message;

const PUBLIC: [&str; 2] = ["yolmt/v1/consensus.proto", "yolmt/v1/algorithm.proto"];
const PEER: &str = "yolmt/peer/v1/peer.proto";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=yolmt");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    for (file, name) in PUBLIC.iter().zip(["consensus.bin", "algorithm.bin"]) {
        fs::write(out.join(name), protox::compile([file], ["."])?.encode_to_vec())?;
    }
    let all = protox::compile(PUBLIC.iter().chain([&PEER]), ["."])?;
    tonic_prost_build::configure().bytes(".").compile_fds(all)?;
    Ok(())
}

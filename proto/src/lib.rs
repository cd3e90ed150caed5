//! The gRPC contracts of yolmt, generated from the `.proto` files beside this crate.

/// The public contracts: the services of a member, and `AlgorithmService`.
#[allow(missing_docs, clippy::doc_overindented_list_items)]
pub mod v1 {
    tonic::include_proto!("yolmt.v1");
}

/// What `yolmt export` and `yolmt import` call for keys, locks and logs.
#[allow(missing_docs)]
pub mod backup {
    tonic::include_proto!("yolmt.backup.v1");
}

/// What `yolmt inspect` calls.
#[allow(missing_docs)]
pub mod inspect {
    tonic::include_proto!("yolmt.inspect.v1");
}

/// The link between members. It is internal and may change between releases.
#[allow(missing_docs)]
pub mod peer {
    tonic::include_proto!("yolmt.peer.v1");
}

/// The encoded descriptors of `consensus.proto` and a member's other services, for gRPC reflection.
pub const CONSENSUS_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/consensus.bin"));

/// The encoded descriptors of `algorithm.proto`, for gRPC reflection.
pub const ALGORITHM_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/algorithm.bin"));

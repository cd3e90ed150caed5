//! The RPCs of `ConsensusService`.

use crate::access::Role;

macro_rules! methods {
    ($($method:ident needs $role:ident,)*) => {
        /// An RPC of `ConsensusService`.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub enum Method {
            $(#[doc = concat!("`", stringify!($method), "`.")] $method,)*
        }

        impl Method {
            /// Every RPC, in the order of the discriminants.
            pub const ALL: &[Self] = &[$(Self::$method,)*];

            /// The RPC that an HTTP/2 path names.
            pub fn from_path(path: &str) -> Option<Self> {
                match path.strip_prefix("/yolmt.v1.ConsensusService/")? {
                    $(stringify!($method) => Some(Self::$method),)*
                    _ => None,
                }
            }

            /// The name in the `.proto` file.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$method => stringify!($method),)*
                }
            }

            /// The least role that may call it.
            pub fn role(self) -> Role {
                match self {
                    $(Self::$method => Role::$role,)*
                }
            }
        }
    };
}

methods! {
    Propose needs Propose,
    ProposeBatch needs Propose,
    AwaitDecision needs Read,
    GetDecision needs Read,
    WatchDecisions needs Read,
    ListDecisions needs Read,
    RetirePrefix needs Admin,
    ListRetirements needs Read,
    GetStatus needs Read,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_rpc_of_the_contract_is_routed() {
        let contract = include_str!("../../../proto/yolmt/v1/consensus.proto");
        let routed: Vec<_> = contract
            .lines()
            .filter_map(|line| line.trim().strip_prefix("rpc ")?.split('(').next())
            .map(|rpc| Method::from_path(&format!("/yolmt.v1.ConsensusService/{rpc}")).expect(rpc))
            .collect();
        assert_eq!(routed, Method::ALL);
    }
}

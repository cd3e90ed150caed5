//! The RPCs of each service, and the role that each needs.

use crate::access::Role;

macro_rules! methods {
    ($methods:ident of $service:literal { $($method:ident needs $role:ident,)* }) => {
        #[doc = concat!("An RPC of `", $service, "`.")]
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        #[allow(clippy::enum_variant_names, reason = "they are the names in the contract")]
        pub enum $methods {
            $(#[doc = concat!("`", stringify!($method), "`.")] $method,)*
        }

        impl $methods {
            /// Every RPC, in the order of the discriminants.
            pub const ALL: &[Self] = &[$(Self::$method,)*];

            const SERVICE: &str = $service;

            /// The RPC that an HTTP/2 path names.
            pub fn from_path(path: &str) -> Option<Self> {
                match path.strip_prefix(concat!("/", $service, "/"))? {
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

// Released programs match on this one exhaustively, so it can gain no variant.
methods!(Method of "yolmt.v1.ConsensusService" {
    Propose needs Propose,
    ProposeBatch needs Propose,
    AwaitDecision needs Read,
    GetDecision needs Read,
    WatchDecisions needs Read,
    ListDecisions needs Read,
    RetirePrefix needs Admin,
    ListRetirements needs Read,
    GetStatus needs Read,
});

methods!(KeyMethod of "yolmt.v1.KeyService" {
    GetKey needs Read,
    PutKey needs Propose,
    DeleteKey needs Propose,
    ListKeys needs Read,
    WatchKeys needs Read,
});

methods!(LockMethod of "yolmt.v1.LockService" {
    AcquireLock needs Propose,
    RenewLock needs Propose,
    ReleaseLock needs Propose,
    GetLock needs Read,
    WatchLock needs Read,
});

methods!(LogMethod of "yolmt.v1.LogService" {
    AppendLog needs Propose,
    ReadLog needs Read,
    GetLog needs Read,
    TrimLog needs Propose,
});

// An export has always needed only the read role, so backup jobs have no other.
methods!(BackupMethod of "yolmt.backup.v1.BackupService" {
    ListStates needs Read,
    ListEntries needs Read,
    RestoreState needs Admin,
});

methods!(InspectMethod of "yolmt.inspect.v1.InspectService" {
    ListOpenInstances needs Read,
    InspectName needs Read,
});

macro_rules! services {
    ($($service:ident($methods:ident),)*) => {
        /// An RPC of any service that a member offers to clients.
        #[derive(Debug, Clone, Copy, PartialEq, Eq)]
        pub(crate) enum Rpc {
            $($service($methods),)*
        }

        impl Rpc {
            /// The full names of the services.
            pub const SERVICES: &[&str] = &[$($methods::SERVICE,)*];

            pub const COUNT: usize = 0 $(+ $methods::ALL.len())*;

            pub fn all() -> impl Iterator<Item = Self> {
                std::iter::empty()$(.chain($methods::ALL.iter().copied().map(Self::$service)))*
            }

            pub fn from_path(path: &str) -> Option<Self> {
                None$(.or_else(|| $methods::from_path(path).map(Self::$service)))*
            }

            /// No two services have an RPC of the same name.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$service(method) => method.name(),)*
                }
            }

            pub fn role(self) -> Role {
                match self {
                    $(Self::$service(method) => method.role(),)*
                }
            }
        }
    };
}

services! {
    Consensus(Method),
    Key(KeyMethod),
    Lock(LockMethod),
    Log(LogMethod),
    Backup(BackupMethod),
    Inspect(InspectMethod),
}

impl Rpc {
    /// Its place in [`all`](Self::all).
    pub fn index(self) -> usize {
        const KEY: usize = Method::ALL.len();
        const LOCK: usize = KEY + KeyMethod::ALL.len();
        const LOG: usize = LOCK + LockMethod::ALL.len();
        const BACKUP: usize = LOG + LogMethod::ALL.len();
        const INSPECT: usize = BACKUP + BackupMethod::ALL.len();
        match self {
            Self::Consensus(method) => method as usize,
            Self::Key(method) => KEY + method as usize,
            Self::Lock(method) => LOCK + method as usize,
            Self::Log(method) => LOG + method as usize,
            Self::Backup(method) => BACKUP + method as usize,
            Self::Inspect(method) => INSPECT + method as usize,
        }
    }

    /// Whether it asks only about the member that answers.
    pub fn is_status(self) -> bool {
        self == Self::Consensus(Method::GetStatus)
    }

    /// Whether it shows what the member holds, without asking the others.
    pub fn is_listing(self) -> bool {
        matches!(
            self,
            Self::Consensus(
                Method::ListDecisions | Method::ListRetirements | Method::WatchDecisions
            ) | Self::Key(KeyMethod::ListKeys | KeyMethod::WatchKeys)
                | Self::Backup(BackupMethod::ListStates)
        )
    }

    /// Whether its response is a stream, which may go on for ever.
    pub fn is_watch(self) -> bool {
        matches!(
            self,
            Self::Consensus(Method::WatchDecisions)
                | Self::Key(KeyMethod::WatchKeys)
                | Self::Lock(LockMethod::WatchLock)
                | Self::Log(LogMethod::ReadLog)
        )
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn every_rpc_of_the_contracts_is_routed() {
        let contracts = [
            include_str!("../../../proto/yolmt/v1/consensus.proto"),
            include_str!("../../../proto/yolmt/v1/key.proto"),
            include_str!("../../../proto/yolmt/v1/lock.proto"),
            include_str!("../../../proto/yolmt/v1/log.proto"),
            include_str!("../../../proto/yolmt/backup/v1/backup.proto"),
            include_str!("../../../proto/yolmt/inspect/v1/inspect.proto"),
        ];
        let mut routed = Vec::new();
        for (service, contract) in Rpc::SERVICES.iter().zip(contracts) {
            for line in contract.lines().filter_map(|line| line.trim().strip_prefix("rpc ")) {
                let name = line.split('(').next().unwrap();
                let rpc = Rpc::from_path(&format!("/{service}/{name}")).expect(name);
                assert_eq!(rpc.is_watch(), line.contains("(stream "), "{name}");
                routed.push(rpc);
            }
        }
        assert_eq!(routed, Vec::from_iter(Rpc::all()));
    }

    #[test]
    fn each_rpc_has_an_index_and_a_name_of_its_own() {
        assert!(Rpc::all().map(Rpc::index).eq(0..Rpc::COUNT));
        assert_eq!(BTreeSet::from_iter(Rpc::all().map(Rpc::name)).len(), Rpc::COUNT);
    }
}

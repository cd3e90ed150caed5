//! `KeyService`, `LockService` and `LogService` against their contracts, through plain gRPC stubs.

mod backup;
mod calls;
mod disk_use;
mod keys;
mod limits;
mod locks;
mod logs;
mod metrics;
mod name_spaces;
mod retirement;
mod roles;
mod streams;

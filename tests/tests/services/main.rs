//! `KeyService`, `LockService` and `LogService` against their contracts, through plain gRPC stubs.

mod backup;
mod calls;
mod keys;
mod locks;
mod logs;
mod roles;
mod streams;

//! `KeyService`, `LockService` and `LogService` against their contracts, through plain gRPC stubs.

mod calls;
mod keys;
mod locks;
mod logs;
mod roles;
mod streams;

//! The Rust client of yolmt.

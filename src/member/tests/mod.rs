//! Scenarios for a few members, driven by hand.

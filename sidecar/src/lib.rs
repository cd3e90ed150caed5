//! The yolmt sidecar and its command line.

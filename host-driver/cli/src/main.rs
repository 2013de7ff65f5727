//! Command-line client for the OSD.

fn main() {}

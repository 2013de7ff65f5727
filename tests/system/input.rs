//! Names, streams and files as people give them, in every program.

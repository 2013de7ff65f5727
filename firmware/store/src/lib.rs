//! Versioned records on a block medium, crash-safe and in fixed memory.

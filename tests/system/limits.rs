//! The limits of `docs/limits.md` that no other test passes.

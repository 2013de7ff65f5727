//! Why a function was refused or stopped.

use alloc::string::String;
use core::fmt;

/// The most characters that are kept of a function's own words.
const MAX_REASON: usize = 200;

/// What went wrong.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Cause {
    /// The file is no signed function.
    #[error("bad package: {0}")]
    BadPackage(&'static str),
    /// The file was altered, or was not signed with the key that it names.
    #[error("the signature does not match")]
    BadSignature,
    /// The module is invalid, too large, or does not keep to the interface.
    #[error("bad module: {0}")]
    BadModule(&'static str),
    /// What the caller gave is more than the limit: parameters, a chunk or a chain.
    #[error("{what}: the limit is {limit}")]
    #[non_exhaustive]
    TooLarge {
        /// What there is too much of.
        what: &'static str,
        /// How much there may be.
        limit: usize,
    },
    /// The function did something illegal, or panicked.
    #[error("the function trapped")]
    Trap,
    /// One call ran for too long.
    #[error("the function ran out of fuel")]
    OutOfFuel,
    /// The memory or the table would grow past its limit.
    #[error("the function needs too much memory")]
    Memory,
    /// Calls nest too deeply.
    #[error("the function overflowed its stack")]
    Stack,
    /// One call wrote too much.
    #[error("the function wrote too much at once")]
    Output,
    /// The function refused its parameters or its input, in one line without control characters.
    #[error("{0}")]
    Rejected(String),
}

impl Cause {
    pub(crate) fn rejected(words: &[u8]) -> Self {
        let words = words.trim_ascii();
        let words = if words.is_empty() { b"the function gave no reason" } else { words };
        let characters = words.utf8_chunks().flat_map(|chunk| {
            chunk.valid().chars().chain((!chunk.invalid().is_empty()).then_some('?'))
        });
        let printable = |character: char| if character.is_control() { '?' } else { character };
        Self::Rejected(characters.take(MAX_REASON).map(printable).collect())
    }

    pub(crate) fn at(self, position: usize) -> Fault {
        Fault { cause: self, position: u8::try_from(position).ok() }
    }
}

/// A cause, and the function that it belongs to.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fault {
    /// What went wrong.
    pub cause: Cause,
    /// The function's index in the chain as it was given, if one of a chain is to blame.
    pub position: Option<u8>,
}

impl From<Cause> for Fault {
    fn from(cause: Cause) -> Self {
        Self { cause, position: None }
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.cause.fmt(formatter)
    }
}

impl core::error::Error for Fault {}

//! What a function may use.

/// The most input of one call of a filter, and the most plain bytes of a chunk.
pub const MAX_SLICE: usize = 64 << 10;

/// The most bytes of a chunk after any codec of a chain.
pub const MAX_ENCODED: usize = MAX_SLICE + (4 << 10);

/// The most filters, or codecs, in one chain.
pub const MAX_CHAIN: usize = 16;

/// Fuel for an instruction that calls into the engine, such as `memory.grow`.
pub(crate) const SLOW_INSTRUCTION: u8 = 255;

/// What each function may use. The defaults suit the daemon; a small board lowers them,
/// starting from [`Self::DEFAULT`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Limits {
    /// Fuel for one call: about one unit for each instruction.
    pub fuel: u64,
    /// Bytes of linear memory.
    pub memory: usize,
    /// Elements of the table.
    pub table: usize,
    /// Bytes of the engine's stack, which holds calls and locals.
    pub stack: usize,
    /// Bytes that one call of a filter may write. For a codec it is 68 KiB.
    pub output: usize,
    /// Bytes of a module.
    pub module: usize,
    /// Bytes of parameters.
    pub parameters: usize,
}

impl Limits {
    /// The same as `default()`, for use in constants.
    pub const DEFAULT: Self = Self {
        fuel: 100_000_000,
        memory: 4 << 20,
        table: 4096,
        stack: 128 << 10,
        output: 1 << 20,
        module: 256 << 10,
        parameters: 1024,
    };
}

impl Default for Limits {
    fn default() -> Self {
        Self::DEFAULT
    }
}

//! Numbers and sizes as people type them.

/// Why text is not a number or size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParseError {
    /// It is not made of digits.
    #[error("expected a whole number, in decimal or as 0x and hex digits")]
    NotANumber,
    /// What follows the digits is no unit.
    #[error("expected a whole number and a unit such as K, M, G, T, KiB or MiB")]
    UnknownUnit,
    /// It passes 2^64 - 1.
    #[error("too large for 64 bits")]
    TooLarge,
}

/// Reads a decimal or `0x` hex number.
pub fn parse_number(text: &str) -> Result<u64, ParseError> {
    match leading_number(text)? {
        (number, "") => Ok(number),
        _ => Err(ParseError::NotANumber),
    }
}

/// Reads a number with an optional unit. `K`, `KB` and `KiB` all mean 1024, in either case.
pub fn parse_size(text: &str) -> Result<u64, ParseError> {
    let (number, unit) = leading_number(text)?;
    let power = match unit.trim_start().as_bytes() {
        [] | [b'b' | b'B'] => Some(0),
        [prefix] | [prefix, b'b' | b'B'] | [prefix, b'i' | b'I', b'b' | b'B'] => {
            let known = b"KMGTPE".iter().position(|known| known.eq_ignore_ascii_case(prefix));
            known.map(|index| index + 1)
        }
        _ => None,
    };
    let power = power.ok_or(ParseError::UnknownUnit)?;
    number.checked_mul(1 << (10 * power)).ok_or(ParseError::TooLarge)
}

fn leading_number(text: &str) -> Result<(u64, &str), ParseError> {
    let text = text.trim();
    let (radix, text) = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => (16, digits),
        None => (10, text),
    };
    let (digits, rest) =
        text.split_at(text.find(|c: char| !c.is_digit(radix)).unwrap_or(text.len()));
    if digits.is_empty() {
        return Err(ParseError::NotANumber);
    }
    Ok((u64::from_str_radix(digits, radix).map_err(|_| ParseError::TooLarge)?, rest))
}

//! The value of `--link-rate`.

/// Reads a rate such as `1G`, `2.5Gbit` or `100 Mb/s`, in powers of 1000.
pub fn parse_rate(text: &str) -> Result<f64, &'static str> {
    const EXPECTED: &str = "expected bits a second from 1M up, such as 100M or 1G";
    let bare = ["bit/s", "b/s", "bps", "bit"].iter().find_map(|unit| text.strip_suffix(unit));
    let bare = bare.unwrap_or(text).to_ascii_lowercase();
    let units = [("k", 1e3), ("m", 1e6), ("g", 1e9), ("", 1.0)];
    let (digits, unit) = units
        .iter()
        .find_map(|(name, unit)| Some((bare.strip_suffix(name)?, unit)))
        .ok_or(EXPECTED)?;
    let rate = digits.trim().parse::<f64>().map_err(|_| EXPECTED)? * unit;
    Some(rate).filter(|rate| (1e6..=1e15).contains(rate)).ok_or(EXPECTED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rates_are_in_bits_and_powers_of_ten() {
        let rates =
            ["1G", "2.5gbit", "100 Mb/s", "1000000", "1GB/s", "9k", "nan", ""].map(parse_rate);
        let expected = [Some(1e9), Some(2.5e9), Some(1e8), Some(1e6), None, None, None, None];
        assert_eq!(rates.map(Result::ok), expected);
    }
}

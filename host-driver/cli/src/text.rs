//! Text, however an editor saved it.

/// What stands for bytes that are not text. No text holds it, and it takes no more room than they.
pub const NOT_TEXT: char = '\0';

/// UTF-8, unless a byte-order mark says UTF-16, with lines that end in LF.
pub fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => {
            let characters = bytes.utf8_chunks().flat_map(|chunk| {
                chunk.valid().chars().chain(chunk.invalid().first().map(|_| NOT_TEXT))
            });
            return tidied(characters, bytes.len());
        }
    };
    let (pairs, odd) = bytes.as_chunks();
    let characters = char::decode_utf16(pairs.iter().copied().map(unit));
    let characters = characters.map(|character| character.unwrap_or(NOT_TEXT));
    tidied(characters.chain(odd.first().map(|_| NOT_TEXT)), 3 * pairs.len() + 1)
}

fn tidied(characters: impl Iterator<Item = char>, most_bytes: usize) -> String {
    // A string that grew would leave copies of a secret behind.
    let mut text = String::with_capacity(most_bytes);
    let mut previous = '\n';
    for character in characters {
        match (previous, character) {
            // Joining files leaves byte-order marks at the start of later lines too.
            ('\n' | '\r', '\u{feff}') => continue,
            ('\r', '\n') => {}
            (_, '\r') => text.push('\n'),
            _ => text.push(character),
        }
        previous = character;
    }
    text
}

//! Messages for a terminal, in which names stay text.

use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;

/// Escapes control characters, invisible ones and bytes that are not UTF-8.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text += &chunk.valid().escape_debug().to_string().replace("\\\"", "\"").replace("\\'", "'");
        text += &chunk.invalid().escape_ascii().to_string();
    }
    text
}

/// Writes a line to standard error as it is. If that is closed, nobody is left to tell.
pub fn note(message: impl Display) {
    let _ = writeln!(io::stderr(), "{message}");
}

/// Says why `program` fails, with the error's causes, on one printable line.
pub fn fail(program: &str, error: impl Display) -> ExitCode {
    note(format_args!("{program}: {}", printable(format!("{error:#}").as_bytes())));
    ExitCode::FAILURE
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_harmless_text_is_left_as_it_is() {
        assert_eq!(printable("Zoë's \"日記\"".as_bytes()), "Zoë's \"日記\"");
        assert_eq!(printable("\x1b[2J\n\u{9b}\u{202e}".as_bytes()), r"\u{1b}[2J\n\u{9b}\u{202e}");
        assert_eq!(printable(b"a\xff\\xff"), r"a\xff\\xff");
    }
}

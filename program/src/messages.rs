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

/// As [`printable`], for text whose line breaks are its own.
pub fn printable_lines(text: &str) -> String {
    Vec::from_iter(text.trim_end().split('\n').map(|line| printable(line.as_bytes()))).join("\n")
}

/// Writes a line to standard output as it is. A reader that has seen enough is no failure.
pub fn print(line: impl Display) -> io::Result<()> {
    match writeln!(io::stdout(), "{line}") {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(io::Error::new(error.kind(), format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

/// Writes a line to standard error as it is. If that is closed, nobody is left to tell.
pub fn note(message: impl Display) {
    // In one piece, since other processes may be writing there too.
    let _ = io::stderr().write_all(format!("{message}\n").as_bytes());
}

/// Writes a message of `program`, or an error with its causes, as one printable line.
pub fn say(program: &str, message: impl Display) {
    note(format_args!("{program}: {}", printable(format!("{message:#}").as_bytes())));
}

/// Says why `program` fails.
pub fn fail(program: &str, error: impl Display) -> ExitCode {
    say(program, error);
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

//! Reading the command line.

use std::path::PathBuf;
use std::{env, process};

use clap::error::{ContextValue, ErrorKind};
use clap::{Arg, Command, Error, Parser, value_parser};

use crate::{fail, help, note, printable_lines};

const WRITE_HELP: &str = "write-help";

fn write_help_flag() -> Arg {
    Arg::new(WRITE_HELP)
        .long(WRITE_HELP)
        .value_name("FOLDER")
        .value_parser(value_parser!(PathBuf))
        .exclusive(true)
        .help_heading(None::<&str>)
        .help("Only write man pages and shell completions below FOLDER, such as ~/.local/share")
}

/// The program's arguments, or what is wrong with them. It ends the program after `--help`,
/// `--version` and `--write-help`.
pub fn try_parse<A: Parser>() -> Result<A, Error> {
    let command = || A::command().arg(write_help_flag());
    // By itself, because the program's own parser may demand a subcommand.
    let alone = Command::new("").disable_help_flag(true).arg(write_help_flag()).try_get_matches();
    if let Some(folder) = alone.ok().and_then(|mut it| it.remove_one::<PathBuf>(WRITE_HELP)) {
        let name = command().get_name().to_owned();
        if let Err(error) = help::write(command(), &folder) {
            fail(&name, format_args!("cannot write below {}: {error}", folder.display()));
            process::exit(1);
        }
        process::exit(0);
    }
    let parsed = command().try_get_matches().and_then(|mut matches| {
        if matches.contains_id(WRITE_HELP) {
            return Err(
                command().error(ErrorKind::ArgumentConflict, "--write-help takes no command")
            );
        }
        A::from_arg_matches_mut(&mut matches)
    });
    parsed.map_err(|error| if error.use_stderr() { error } else { error.exit() })
}

/// As [`try_parse`], but wrong usage ends the program too.
pub fn parse<A: Parser>() -> A {
    try_parse().unwrap_or_else(|error| refuse_usage(&error))
}

/// Shows the parser's complaint, which may repeat any file's name, and ends the program.
pub fn refuse_usage(error: &Error) -> ! {
    let text = error.to_string();
    // A name's line breaks cannot be told from those of the complaint.
    let breaks_lines =
        |value: &ContextValue| matches!(value, ContextValue::String(name) if name.contains('\n'));
    let is_ambiguous = error.context().any(|(_, value)| breaks_lines(value));
    note(printable_lines(&if is_ambiguous { one_line(&text) } else { text }));
    process::exit(2)
}

/// The parser's complaint without its advice, not yet escaped.
pub fn gist(error: &Error) -> String {
    if error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        return "a subcommand is required".into();
    }
    let text = error.to_string();
    one_line(text.trim_start_matches("error: ").split("\n\n").next().unwrap_or(&text))
}

fn one_line(text: &str) -> String {
    Vec::from_iter(text.lines().map(str::trim).filter(|line| !line.is_empty())).join(" ")
}

/// An empty variable names nothing. The parser cannot read it in place of an option, because an
/// empty option, which is a script's slip, must be refused.
pub fn path_in_variable(name: &str) -> Option<PathBuf> {
    env::var_os(name).filter(|path| !path.is_empty()).map(PathBuf::from)
}

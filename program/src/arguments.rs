//! Reading the command line.

use std::path::PathBuf;
use std::process;

use clap::{Arg, Command, Parser, value_parser};

use crate::{fail, help, note, printable};

const WRITE_HELP: &str = "write-help";

fn write_help_flag() -> Arg {
    Arg::new(WRITE_HELP)
        .long(WRITE_HELP)
        .value_name("FOLDER")
        .value_parser(value_parser!(PathBuf))
        .exclusive(true)
        .help("Only write man pages and shell completions below FOLDER, such as ~/.local/share")
}

/// The program's arguments, or the lines that say what is wrong with them. It ends the program
/// after `--help`, `--version` and `--write-help`.
pub fn try_parse<A: Parser>() -> Result<A, String> {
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
            let kind = clap::error::ErrorKind::ArgumentConflict;
            return Err(command().error(kind, "--write-help takes no command"));
        }
        A::from_arg_matches_mut(&mut matches)
    });
    parsed.map_err(|error| {
        if !error.use_stderr() {
            error.exit();
        }
        // It repeats the argument, which may be any file's name.
        let text = error.render().to_string();
        Vec::from_iter(text.trim_end().split('\n').map(|line| printable(line.as_bytes())))
            .join("\n")
    })
}

/// As [`try_parse`], but wrong usage ends the program too.
pub fn parse<A: Parser>() -> A {
    try_parse().unwrap_or_else(|complaint| {
        note(complaint);
        process::exit(2)
    })
}

//! Man pages and shell completions, made from a command line's definition.

use std::path::Path;
use std::{fs, io};

use clap::Command;
use clap_complete::Shell;

/// Writes them where `man` and the shells look below a `share` folder.
pub fn write(mut command: Command, share: &Path) -> io::Result<()> {
    let (name, pages) = (command.get_name().to_owned(), share.join("man/man1"));
    fs::create_dir_all(&pages)?;
    clap_mangen::generate_to(command.clone(), pages)?;
    for (shell, folder, file) in [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        (Shell::Zsh, "zsh/site-functions", format!("_{name}")),
    ] {
        // The generator would panic if writing failed.
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command, &name, &mut script);
        fs::create_dir_all(share.join(folder))?;
        fs::write(share.join(folder).join(file), script)?;
    }
    Ok(())
}

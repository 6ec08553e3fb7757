//! The subcommands that more than one daemon has.

pub(crate) mod health;
mod mobileconfig;
mod output;
mod status;

use std::io::{Write, stdout};
use std::process::ExitCode;

use clap::CommandFactory;
use serde_json::json;

use crate::config::{ConfigError, ConfigFile};
use crate::control::Control;
use crate::error::Error;
pub use mobileconfig::{AppleProfile, MobileConfig};
pub use output::{Output, items_of, text_of};
pub use status::describe_negative_anchor;

/// The width of the help texts in the manual page, which indents them on an 80-column terminal.
const MANUAL_WIDTH: usize = 72;

/// The subcommands that every daemon has.
#[derive(clap::Subcommand)]
#[non_exhaustive]
pub enum CommonCommand {
    /// Ask the running daemon's admin listener, and exit with 0 if it is healthy
    Health {
        /// Also require that the daemon is ready to answer queries
        #[arg(long)]
        ready: bool,
    },
    /// Print the completions for a shell
    Completions {
        /// The shell that will load the completions
        shell: clap_complete::Shell,
    },
    /// Print the manual page, in roff
    Manual,
    /// Show the state of the running daemon
    Status(Output),
    /// Make the running daemon read its configuration again, and show what it applied
    Reload(Output),
}

impl CommonCommand {
    /// Runs the subcommand. `Cli` is the program's whole command line, and `file` is called only
    /// if the subcommand needs the configuration.
    pub fn run<Cli: CommandFactory>(
        self,
        file: impl FnOnce() -> Result<ConfigFile, ConfigError>,
    ) -> Result<ExitCode, Error> {
        let mut cli = Cli::command();
        let mut text = Vec::new();
        let name = cli.get_name().to_owned();
        let role = name.trim_start_matches("odoh-");
        match self {
            Self::Status(output) => {
                let status = Control::find(&file()?, role)?.get("status", &[])?;
                return output.print(&status, status::describe_status);
            }
            Self::Reload(output) => {
                let outcome = Control::find(&file()?, role)?.post("reload", &json!({}))?;
                return output.print(&outcome, status::describe_reload);
            }
            Self::Health { ready } => text = health::check(&file()?, ready)?.into(),
            Self::Completions { shell } => {
                clap_complete::generate(shell, &mut cli, name, &mut text)
            }
            Self::Manual => write_manual(cli, &mut text)?,
        }
        stdout().write_all(&text)?;
        Ok(ExitCode::SUCCESS)
    }
}

/// Writes a single manual page, with each subcommand's help at its end.
fn write_manual(cli: clap::Command, out: &mut Vec<u8>) -> std::io::Result<()> {
    let mut cli = cli.disable_help_subcommand(true).term_width(MANUAL_WIDTH);
    cli.build();
    let page = clap_mangen::Man::new(cli.clone()).section("8");
    page.render_title(out)?;
    page.render_name_section(out)?;
    page.render_synopsis_section(out)?;
    page.render_description_section(out)?;
    page.render_options_section(out)?;
    writeln!(out, ".SH COMMANDS")?;
    for command in cli.get_subcommands() {
        write_manual_section(command, command.get_name(), out)?;
    }
    writeln!(out, ".SH SEE ALSO\n/usr/share/doc/{}/", cli.get_name())
}

/// Writes the help of `command`, and then that of its own subcommands.
fn write_manual_section(
    command: &clap::Command,
    title: &str,
    out: &mut Vec<u8>,
) -> std::io::Result<()> {
    let help = command.clone().render_long_help().to_string();
    writeln!(out, ".SS {title}\n.nf")?;
    for line in help.lines() {
        // In roff, `\&` keeps a leading dot from starting a request, and `\e` is a backslash.
        writeln!(out, "\\&{}", line.replace('\\', "\\e").replace('-', "\\-"))?;
    }
    writeln!(out, ".fi")?;
    for inner in command.get_subcommands() {
        write_manual_section(inner, &format!("{title} {}", inner.get_name()), out)?;
    }
    Ok(())
}

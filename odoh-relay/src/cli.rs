//! The command line.

use std::process::ExitCode;
use std::sync::Arc;

use clap::{Parser, Subcommand};
use odoh_daemon::{CommonArgs, Running};
use odoh_transport::client::SystemLookup;

use crate::Relay;

/// An Oblivious DoH (RFC 9230) relay
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(flatten)]
    common: CommonArgs,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Check the configuration and the files that it names, and bind nothing
    Check,
}

pub fn main() -> ExitCode {
    let Cli { common, command } = Cli::parse();
    odoh_daemon::run(&common.log, async {
        let file = common.config_file()?;
        match command {
            None => {
                Running::until_signal(|| Relay::load(&file)?.start(Arc::new(SystemLookup))).await
            }
            Some(Command::Check) => odoh_daemon::check(&file, Relay::load),
        }
    })
}

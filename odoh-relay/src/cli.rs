//! The command line.

use std::process::ExitCode;
use std::sync::Arc;

use clap::{Parser, Subcommand};
use odoh_daemon::web::{AcmeArgs, MakeCerts};
use odoh_daemon::{CommonArgs, Running};
use odoh_transport::client::SystemLookup;

use crate::Relay;

/// An Oblivious DoH (RFC 9230) relay
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(flatten)]
    common: CommonArgs,
    #[command(flatten)]
    acme: AcmeArgs,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Check the configuration and the files that it names, and bind nothing
    Check,
    MakeCerts(MakeCerts),
}

pub fn main() -> ExitCode {
    let Cli { common, acme, command } = Cli::parse();
    odoh_daemon::run(&common.log, async {
        let file = common.config_file()?;
        let load = |file: &_| Relay::load_with(file, acme);
        match command {
            None => {
                Running::until_signal(&file, || load(&file)?.start(Arc::new(SystemLookup))).await
            }
            Some(Command::Check) => odoh_daemon::check(&file, load),
            Some(Command::MakeCerts(command)) => command.run(),
        }
    })
}

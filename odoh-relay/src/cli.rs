//! The command line.

use std::process::ExitCode;
use std::sync::Arc;

use clap::{Parser, Subcommand};
#[cfg(unix)]
use odoh_daemon::install::{Program, ServerService};
use odoh_daemon::web::{AcmeArgs, ListEntry, MakeCerts};
use odoh_daemon::{CommonArgs, CommonCommand, ServeArgs, Usage, WithUsages};
use odoh_transport::client::AbsoluteLookup;
use tracing::Level;

use crate::relay::Relay;

/// An Oblivious DoH (RFC 9230) relay
#[derive(Parser)]
#[command(
    version,
    with_usages(USAGES),
    after_help = "Example:\n  odoh-relay --acme relay.example.org"
)]
struct Cli {
    #[command(flatten)]
    common: CommonArgs,
    #[command(flatten)]
    acme: AcmeArgs,
    #[command(flatten)]
    serve: ServeArgs,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Check the configuration and the files that it names, without starting the daemon
    Check,
    ListEntry(ListEntry),
    MakeCerts(MakeCerts),
    #[cfg(unix)]
    Service(ServerService),
    #[command(flatten)]
    Common(CommonCommand),
}

const USAGES: &[Usage] = &[
    Usage::new("check --config relay.toml", "--config --acme --log-level --log-format"),
    Usage::new("list-entry", "--config --acme"),
    Usage::new("service install --acme relay.example.org", "--dry-run --root --acme"),
    Usage::new("service status", "--root"),
    Usage::new("service uninstall", "--dry-run --root"),
];

/// The daemon's role, which names its configuration file.
const ROLE: &str = "relay";

/// Runs the `odoh-relay` program with the process's arguments, and returns its exit code.
pub fn main() -> ExitCode {
    let Cli { common, acme, serve, command } = Cli::parse();
    let file = || common.config_for_command(ROLE);
    let load = |file: &_| Relay::load_with(file, acme.clone());
    let Some(command) = command else {
        return serve.serve((&common, ROLE), load, |relay| relay.start(Arc::new(AbsoluteLookup)));
    };
    let log = common.log.with_default_level(match command {
        // It reports on the configuration through the log.
        Command::Check => Level::INFO,
        _ => Level::WARN,
    });
    odoh_daemon::run(&log, async {
        match command {
            Command::Check => odoh_daemon::check(&file()?, load),
            Command::ListEntry(command) => {
                let file = file()?;
                command.run(&file, &load(&file)?.web)
            }
            Command::MakeCerts(command) => command.run(),
            #[cfg(unix)]
            Command::Service(command) => {
                let program =
                    Program { role: ROLE, unit_text: include_str!("../odoh-relay.service") };
                let load = |file: &_| Ok(Relay::load(file)?.web);
                command.run(program, common.config.as_deref(), &acme, load).await
            }
            Command::Common(command) => command.run::<Cli>(file),
        }
    })
}

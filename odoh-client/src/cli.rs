//! The command line.

use std::process::ExitCode;

use clap::{Parser, Subcommand};
use odoh_daemon::{CommonArgs, CommonCommand, MobileConfig, ServeArgs};

use crate::client::Client;
use crate::commands::{Doctor, Explain, Portal, Query};
use crate::config::Overrides;

/// A local DNS stub that sends each query by Oblivious DoH (RFC 9230)
///
/// With no options it serves 127.0.0.1:53 through built-in public relays and targets.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(flatten)]
    common: CommonArgs,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    serve: ServeArgs,
    #[command(subcommand)]
    command: Option<Command>,
}

#[derive(Subcommand)]
enum Command {
    /// Check the configuration and the files that it names, and bind nothing
    Check,
    /// Make one oblivious look-up
    ///
    /// Exit codes: 0 NOERROR, 1 bad configuration, 2 bad usage, 3 NXDOMAIN, 4 another response
    /// code, 5 no path works.
    Query(Query),
    Explain(Explain),
    Portal(Portal),
    /// Test every relay and target, and say what each party can see. Exits with 1 if no name would
    /// resolve
    Doctor(Doctor),
    #[cfg(unix)]
    Service(crate::install::Service),
    Mobileconfig(MobileConfig),
    #[command(flatten)]
    Common(CommonCommand),
}

/// The daemon's role, which names its default configuration file.
const ROLE: &str = "client";

/// Runs the `odoh-client` program with this process's arguments, and returns its exit code.
pub fn main() -> ExitCode {
    let Cli { common, overrides, serve, command } = Cli::parse();
    let file = || common.config_of(ROLE);
    let load = |file: &_| Client::load_with(file, overrides.clone());
    let Some(command) = command else { return serve.serve((&common, ROLE), load, Client::start) };
    odoh_daemon::run(&common.log, async {
        match command {
            Command::Check => odoh_daemon::check(&file()?, load),
            Command::Query(query) => query.run(load(&file()?)?).await,
            Command::Explain(explain) => explain.run(load(&file()?)?),
            Command::Portal(portal) => portal.run(load(&file()?)?).await,
            Command::Doctor(doctor) => doctor.run(load(&file()?)?).await,
            #[cfg(unix)]
            Command::Service(service) => service.run(common.config.as_deref(), &overrides).await,
            Command::Mobileconfig(command) => command.run(),
            Command::Common(command) => command.run::<Cli>(file),
        }
    })
}

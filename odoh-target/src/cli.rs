//! The command line.

use std::process::ExitCode;
use std::sync::Arc;

use clap::{Parser, Subcommand};
#[cfg(unix)]
use odoh_daemon::install::{Program, ServerService};
use odoh_daemon::web::{AcmeArgs, ListEntry, MakeCerts};
use odoh_daemon::{CommonArgs, CommonCommand, Control, MobileConfig, ServeArgs, Usage, WithUsages};
use odoh_dns_service::{CacheCommand, ExplainCommand, name_or_url};
use odoh_resolver::Sockets;
use odoh_wire::{Name, Question, Rtype};
use tracing::Level;

use crate::commands::insecure::Insecure;
use crate::commands::keys::KeysCommand;
use crate::commands::trace;
use crate::config::Config;
use crate::memory::return_freed_memory;
use crate::target::Target;

/// An Oblivious DoH (RFC 9230) target with its own validating recursive resolver
#[derive(Parser)]
#[command(
    version,
    with_usages(USAGES),
    after_help = "Example:\n  odoh-target --acme target.example.org"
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
    Explain(ExplainCommand),
    #[command(flatten)]
    Cache(CacheCommand),
    Insecure(Insecure),
    Keys(KeysCommand),
    ListEntry(ListEntry),
    MakeCerts(MakeCerts),
    #[cfg(unix)]
    Service(ServerService),
    /// Resolve one name with a cold cache, and print each step
    ///
    /// Exits with 1 on SERVFAIL
    Trace {
        /// A domain name or a web address
        #[arg(value_parser = name_or_url)]
        name: Name,
        /// The record type, such as AAAA, MX or TXT
        #[arg(value_name = "TYPE", default_value = "A")]
        rtype: Rtype,
    },
    Mobileconfig(MobileConfig),
    #[command(flatten)]
    Common(CommonCommand),
}

const USAGES: &[Usage] = &[
    Usage::new("check --config target.toml", "--config --acme --log-level --log-format"),
    Usage::new("cache www.example.org", "--config"),
    Usage::new("explain www.example.org", "--config --log-level --log-format"),
    Usage::new("flush example.org --zone", "--config"),
    Usage::new("insecure add example.org --for 2h", "--config --json"),
    Usage::new("insecure list", "--config --json"),
    Usage::new("insecure remove example.org", "--config --json"),
    Usage::new("keys", "--config"),
    Usage::new("keys make-seed /etc/odoh/seed", ""),
    Usage::new("keys retire", "--config"),
    Usage::new("list-entry", "--config --acme"),
    Usage::new("mobileconfig tls://target.example.org", ""),
    Usage::new("service install --acme target.example.org", "--dry-run --root --acme"),
    Usage::new("service status", "--root"),
    Usage::new("service uninstall", "--dry-run --root"),
    Usage::new("trace www.example.org AAAA", "--config --log-level --log-format"),
];

/// The daemon's role, which names its configuration file.
const ROLE: &str = "target";

/// Runs `odoh-target` with the process's command line, and returns its exit code.
pub fn main() -> ExitCode {
    let Cli { common, acme, serve, command } = Cli::parse();
    let file = || common.config_for_command(ROLE);
    let load = |file: &_| Target::load_with(file, acme.clone());
    let network = Arc::new(Sockets::default());
    let Some(command) = command else {
        return serve.serve((&common, ROLE), load, |target| {
            let running = target.start(network)?;
            running.tasks().spawn(return_freed_memory());
            Ok(running)
        });
    };
    let log = common.log.with_default_level(match command {
        // It reports on the configuration through the log.
        Command::Check => Level::INFO,
        _ => Level::WARN,
    });
    odoh_daemon::run(&log, async {
        match command {
            Command::Check => odoh_daemon::check(&file()?, load),
            Command::Explain(command) => {
                let file = file()?;
                file.state_of(ROLE)?.check_access()?;
                let config: Config = file.parse()?;
                command.run(&config.preview(&file)?, |name| config.default_destination(name))
            }
            Command::Cache(command) => command.run(&Control::find(&file()?, ROLE)?),
            Command::Insecure(command) => command.run(&Control::find(&file()?, ROLE)?),
            Command::Keys(command) => command.run(&file()?).await,
            Command::ListEntry(command) => {
                let file = file()?;
                command.run(&file, &load(&file)?.into_web())
            }
            Command::MakeCerts(command) => command.run(),
            #[cfg(unix)]
            Command::Service(command) => {
                let program =
                    Program { role: ROLE, unit_text: include_str!("../odoh-target.service") };
                let load = |file: &_| Ok(Target::load(file)?.into_web());
                command.run(program, common.config.as_deref(), &acme, load).await
            }
            Command::Trace { name, rtype } => {
                trace::run(&file()?, &Question::new(name, rtype), network).await
            }
            Command::Mobileconfig(command) => command.run(),
            Command::Common(command) => command.run::<Cli>(file),
        }
    })
}

//! The command line.

use std::io::{Write, stdout};
use std::process::ExitCode;
use std::sync::Arc;

use clap::{Parser, Subcommand};
#[cfg(unix)]
use odoh_daemon::install::{Program, ServerService};
use odoh_daemon::web::{AcmeArgs, ListEntry, MakeCerts};
use odoh_daemon::{CommonArgs, CommonCommand, ConfigFile, Error, MobileConfig, ServeArgs};
use odoh_resolver::Sockets;
use odoh_wire::{Name, Question, Rtype};

use crate::commands::keys::KeysCommand;
use crate::commands::trace;
use crate::config::Config;
use crate::memory::return_freed_memory;
use crate::target::Target;

/// An Oblivious DoH (RFC 9230) target with its own validating recursive resolver
#[derive(Parser)]
#[command(version)]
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
    /// Check the configuration and the files that it names, and bind nothing
    Check,
    /// Say which rule, file and line decides a name, and where it would be sent. Sends no query
    Explain {
        name: Name,
        #[arg(value_name = "TYPE", default_value = "A")]
        rtype: Rtype,
    },
    Keys(KeysCommand),
    ListEntry(ListEntry),
    MakeCerts(MakeCerts),
    #[cfg(unix)]
    Service(ServerService),
    /// Resolve one name with a cold cache, and print each step. Exits with 1 on SERVFAIL
    Trace {
        name: Name,
        #[arg(value_name = "TYPE", default_value = "A")]
        rtype: Rtype,
    },
    Mobileconfig(MobileConfig),
    #[command(flatten)]
    Common(CommonCommand),
}

const ROLE: &str = "target";

/// Runs `odoh-target` with the process's command line, and returns its exit code.
pub fn main() -> ExitCode {
    let Cli { common, acme, serve, command } = Cli::parse();
    let file = || common.config_of(ROLE);
    let load = |file: &_| Target::load_with(file, acme.clone());
    let network = Arc::new(Sockets::default());
    let Some(command) = command else {
        return serve.serve((&common, ROLE), load, |target| {
            let running = target.start(network)?;
            running.tasks().spawn(return_freed_memory());
            Ok(running)
        });
    };
    odoh_daemon::run(&common.log, async {
        match command {
            Command::Check => odoh_daemon::check(&file()?, load),
            Command::Explain { name, rtype } => explain(&file()?, &Question::new(name, rtype)),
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

fn explain(file: &ConfigFile, question: &Question) -> Result<ExitCode, Error> {
    let config: Config = file.parse()?;
    let state = config.state(file);
    let destination = config.default_destination(&question.name);
    let settings = config.service_settings(file, &config.listen.dns, config.special_use())?;
    let explanation = settings.explain(question, &state, None, &destination);
    writeln!(stdout(), "{explanation}")?;
    Ok(ExitCode::SUCCESS)
}

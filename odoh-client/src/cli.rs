//! The command line.

use std::io::{Write, stderr};
use std::process::ExitCode;

use clap::{Parser, Subcommand};
use odoh_daemon::web::MakeCerts;
use odoh_daemon::{
    CommonArgs, CommonCommand, ConfigFile, Control, Error, MobileConfig, ServeArgs, Usage,
    WithUsages,
};
use odoh_dns_service::{CacheCommand, ExplainCommand};
use tracing::Level;

use crate::client::Client;
use crate::commands::{BlockingCommand, Doctor, Import, Portal, Query, explain};
use crate::config::Overrides;

/// A local DNS stub that sends each query by Oblivious DoH (RFC 9230)
///
/// With no options it serves 127.0.0.1:53 through built-in public relays and targets.
#[derive(Parser)]
#[command(
    version,
    with_usages(USAGES),
    after_help = "Example:\n  odoh-client --listen 127.0.0.1:5335"
)]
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
    /// Check the configuration and the files that it names, without starting the daemon
    Check,
    /// Look up one name through a relay and a target, without the daemon
    ///
    /// Exit codes: 0 NOERROR, 1 bad configuration, 2 bad usage, 3 NXDOMAIN, 4 another response
    /// code, 5 no relay and target work.
    Query(Query),
    Explain(ExplainCommand),
    #[command(flatten)]
    Blocking(BlockingCommand),
    #[command(flatten)]
    Cache(CacheCommand),
    Portal(Portal),
    /// Test this machine's set-up and every relay and target, and say what each party can see
    ///
    /// Exits with 1 if no name would resolve
    Doctor(Doctor),
    Service(crate::install::Service),
    Import(Import),
    MakeCerts(MakeCerts),
    Mobileconfig(MobileConfig),
    #[command(flatten)]
    Common(CommonCommand),
}

const USAGES: &[Usage] = &[
    Usage::new("allow www.example.org --for 30m", "--config"),
    Usage::new("block ads.example.org", "--config"),
    Usage::new("cache www.example.org", "--config"),
    Usage::new(
        "check --config client.toml",
        "--config --listen --relay --target --log-level --log-format",
    ),
    Usage::new("doctor", "--config --listen --relay --target --log-level --log-format"),
    Usage::new("explain https://ads.example.org/banner.js", "--config --log-level --log-format"),
    Usage::new("flush example.org --zone", "--config"),
    Usage::new("import /etc/dnscrypt-proxy/dnscrypt-proxy.toml", ""),
    Usage::new("mobileconfig https://dns.home.arpa/dns-query --address 192.168.1.2", ""),
    Usage::new("pause 10m", "--config"),
    Usage::new("portal --minutes 2", "--config"),
    Usage::new("query www.example.org AAAA", "--config --relay --target --log-level --log-format"),
    Usage::new("resume", "--config"),
    Usage::new("service install --block hagezi", "--dry-run --root --listen --relay --target"),
    Usage::new("service status", "--root"),
    Usage::new("service uninstall", "--dry-run --root"),
];

/// The daemon's role, which names its default configuration file.
const ROLE: &str = "client";

/// Runs the `odoh-client` program with this process's arguments, and returns its exit code.
pub fn main() -> ExitCode {
    let Cli { common, overrides, serve, command } = Cli::parse();
    let file = || common.config_for_command(ROLE);
    let load = |file: &_| Client::load_with(file, overrides.clone());
    let Some(command) = command else { return serve.serve((&common, ROLE), load, Client::start) };
    let log = common.log.with_default_level(match command {
        // It reports on the configuration through the log.
        Command::Check => Level::INFO,
        // It states each problem itself.
        Command::Doctor(_) => Level::ERROR,
        _ => Level::WARN,
    });
    odoh_daemon::run(&log, async {
        match command {
            Command::Check => odoh_daemon::check(&file()?, load),
            Command::Query(query) => query.run(load(&with_usable_state(file()?)?)?).await,
            Command::Explain(command) => {
                let file = file()?;
                explain(command, load(&file)?, &Control::find(&file, ROLE)?)
            }
            Command::Blocking(command) => command.run(&Control::find(&file()?, ROLE)?),
            Command::Cache(command) => command.run(&Control::find(&file()?, ROLE)?),
            Command::Portal(portal) => portal.run(load(&file()?)?).await,
            Command::Doctor(doctor) => {
                let file = file()?;
                let daemon = Control::find(&file, ROLE)?;
                doctor.run(load(&with_usable_state(file)?)?, &daemon).await
            }
            Command::Service(service) => service.run(common.config.as_deref(), &overrides).await,
            Command::Import(import) => import.run(),
            Command::MakeCerts(command) => command.run(),
            Command::Mobileconfig(command) => command.run(),
            Command::Common(command) => command.run::<Cli>(file),
        }
    })
}

/// Lets a user who may not read the service's state make look-ups with a state of their own.
fn with_usable_state(file: ConfigFile) -> Result<ConfigFile, Error> {
    if file.state_of(ROLE)?.check_access().is_ok() {
        return Ok(file);
    }
    writeln!(stderr(), "note: using keys of your own, as only root can read the service's")?;
    Ok(file.with_users_own_state(ROLE))
}

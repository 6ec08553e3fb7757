//! `odoh-client service`: makes the client the system's resolver, and undoes that.
//!
//! A `Platform` plans the changes that its operating system needs. The `Journal` applies them to
//! the `Host`, and records how to undo each.

mod bypass;
mod linux;
mod macos;
mod platform;

use std::io::{Write, stdout};
use std::net::SocketAddr;
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use odoh_daemon::install::{Change, Host, InstallArgs, Journal, probe_for, yes_or_no};
use odoh_daemon::{ConfigFile, Error};
use odoh_resolver::{Protocol, Sockets, Transport};
use odoh_wire::{DNS_PORT, Edns, Flags, Message, Name, Question, Rcode, Rtype};
use serde_json::json;
use tokio::time::timeout;

use crate::client::Client;
use crate::config::Overrides;
use bypass::Bypass;
use platform::{CLIENT, Platform};

/// How long a probe waits: a little longer than the client takes to give up on a query.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);

/// Make the client this system's resolver, or undo that
#[derive(clap::Args)]
pub(crate) struct Service {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    options: InstallArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Start the service from /etc/odoh/client.toml, wait until it answers, then point the system
    /// at it
    Install {
        /// Seconds to wait for an answer, before every change is undone
        #[arg(long, default_value = "30")]
        wait: u16,
    },
    /// Restore exactly what was there before
    Uninstall,
    /// Exit with 0 if the service answers, and the system asks no one else but for a network's own
    /// zones
    Status,
}

/// Detects the platform by which service manager the host has.
fn platform_of(host: &Host) -> Result<Box<dyn Platform + '_>, Error> {
    match (host.program("launchctl"), host.program("systemctl")) {
        (Some(_), _) => Ok(Box::new(macos::Launchd { host })),
        (None, Some(_)) => Ok(Box::new(linux::Systemd { host })),
        (None, None) => Err(Error::Failed("this system has neither systemd nor launchd".into())),
    }
}

impl Service {
    pub(crate) async fn run(
        self,
        given: Option<&Path>,
        overrides: &Overrides,
    ) -> Result<ExitCode, Error> {
        let host = &Host { root: self.options.root };
        let journal = || Journal::open(host, CLIENT, self.options.dry_run);
        match self.action {
            Action::Status => return status(host).await,
            Action::Uninstall => journal()?.uninstall()?,
            Action::Install { wait } => {
                let (config, client) = configuration(host, given, overrides)?;
                let wait = Duration::from_secs(wait.into());
                let platform = platform_of(host)?;
                install(&*platform, journal()?, config, client, wait).await?;
                let bypasses =
                    if self.options.dry_run { Vec::new() } else { platform.bypasses(client) };
                for bypass in bypasses {
                    writeln!(stdout(), "NOT oblivious: the system also asks {bypass}")?;
                }
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Starts the service, and points the system at it only once it answers.
async fn install(
    platform: &dyn Platform,
    journal: Journal<'_>,
    config: Option<Change>,
    client: SocketAddr,
    wait: Duration,
) -> Result<(), Error> {
    // Both stages are planned first, so that an impossible one fails before anything has changed.
    let start = config.into_iter().chain(platform.start()).collect();
    let point = platform.point_at(client)?;
    let install = async |journal: &mut Journal<'_>| {
        journal.apply(start)?;
        if journal.announce(&format!("wait until {client} answers"))? {
            wait_for_answer(platform, client, wait).await?;
        }
        journal.apply(point)
    };
    journal.install(install).await
}

/// Returns the change that writes the configuration file, if there is no file yet, and the address
/// that the service will listen on.
fn configuration(
    host: &Host,
    given: Option<&Path>,
    overrides: &Overrides,
) -> Result<(Option<Change>, SocketAddr), Error> {
    let path = CLIENT.config_on(host, given)?;
    let name = CLIENT.config();
    let Overrides { listen, relay, target } = overrides;
    if host.has(&name) {
        if !(listen.is_empty() && relay.is_empty() && target.is_empty()) {
            return Err(Error::Failed(format!(
                "{name} exists, so set the addresses, relays and targets there"
            )));
        }
        return Ok((None, address_in(&ConfigFile::read(&path)?)?));
    }
    let mut text = CLIENT.config_header();
    if !listen.is_empty() {
        let addresses: Vec<_> = listen.iter().map(ToString::to_string).collect();
        text += &format!("listen.dns = {}\n", json!(addresses));
    }
    for (table, locations) in [("relays", relay), ("targets", target)] {
        text.extend(
            locations
                .iter()
                .map(|location| format!("\n[[{table}]]\nurl = {}\n", json!(location.text()))),
        );
    }
    let client = address_in(&ConfigFile::new(&path, &text))?;
    Ok((Some(Change::WriteEditable { path: name, text }), client))
}

/// Checks a configuration, and returns the address that the system should send queries to. Port 53
/// is preferred, then loopback.
fn address_in(file: &ConfigFile) -> Result<SocketAddr, Error> {
    let addresses = Client::load(file)?.fixed.listeners.plain().into_iter();
    let best =
        addresses.min_by_key(|address| (address.port() != DNS_PORT, !address.ip().is_loopback()));
    let address = best
        .ok_or_else(|| file.invalid("listen.dns", "expected an address for the system to ask"))?;
    Ok(odoh_transport::listen::connect_address(address))
}

/// Asks the service for the root's NS records, which it can answer only over a working path.
/// Returns the reason if it does not answer.
async fn probe(platform: &dyn Platform, client: SocketAddr) -> Result<(), String> {
    // Another resolver on the same address must not pass for the service.
    if !platform.is_running() {
        return Err("it is not running".into());
    }
    let query = Message::query(
        rand::random(),
        Flags::RD,
        Question::new(Name::root(), Rtype::NS),
        Some(Edns::new(false)),
    );
    let reply =
        timeout(PROBE_TIMEOUT, Sockets::default().exchange(client, Protocol::Udp, &query)).await;
    let reply = reply.map_err(|_| "no reply in time")?.map_err(|error| error.to_string())?;
    let reason = reply.edns.and_then(|edns| edns.extended_error()).map(|error| error.text.into());
    if reply.rcode == Rcode::NOERROR {
        Ok(())
    } else {
        Err(reason.unwrap_or(reply.rcode.to_string()))
    }
}

async fn wait_for_answer(
    platform: &dyn Platform,
    client: SocketAddr,
    time: Duration,
) -> Result<(), Error> {
    probe_for(time, async || probe(platform, client).await).await.map_err(|why| {
        let advice = format!("See `{}` and `odoh-client doctor`", platform.log_command());
        Error::Failed(format!("the service does not answer: {why}. {advice}"))
    })
}

/// Prints the state of the installation. Any user may run this.
async fn status(host: &Host) -> Result<ExitCode, Error> {
    let platform = platform_of(host)?;
    let (_, client) = configuration(host, None, &Overrides::default())?;
    let is_installed = CLIENT.is_installed_on(host);
    let is_running = platform.is_running();
    let answer = probe(&*platform, client).await;
    let others = platform.other_resolvers(client);
    let bypasses = platform.bypasses(client);
    let mut out = stdout().lock();
    writeln!(out, "installed    {}", yes_or_no(is_installed))?;
    writeln!(out, "running      {}", yes_or_no(is_running))?;
    writeln!(
        out,
        "answers      {}",
        answer.as_ref().map_or_else(|why| format!("no: {why}"), |()| "yes".into())
    )?;
    let asked = match (others.is_empty(), bypasses.is_empty()) {
        (true, true) => format!("{client} alone"),
        (true, false) => client.to_string(),
        (false, _) => others.join(", "),
    };
    writeln!(out, "system asks  {asked}")?;
    bypasses.iter().try_for_each(|bypass| writeln!(out, "and          {bypass}"))?;
    let is_alone = others.is_empty() && !bypasses.iter().any(Bypass::is_broad);
    Ok(if answer.is_ok() && is_alone { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

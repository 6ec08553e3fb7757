//! `odoh-client service`: makes the client the system's resolver, and undoes that.
//!
//! A `Platform` plans the changes that its operating system needs. The `Journal` applies them to
//! the `Host`, and records how to undo each.

mod bypass;
mod configuration;
mod linux;
#[cfg(unix)]
mod macos;
mod platform;
#[cfg(any(windows, test))]
mod windows;

use std::io::{ErrorKind, Write, stdout};
use std::net::{SocketAddr, UdpSocket};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use odoh_daemon::install::{Change, Host, InstallArgs, Journal, probe_for, yes_or_no};
use odoh_daemon::{ConfigFile, Control, Error};
use odoh_resolver::{Protocol, Sockets, Transport};
use odoh_transport::listen;
use odoh_wire::{Edns, Flags, Message, Name, Question, Rcode, Rtype};
use tokio::time::timeout;

use crate::config::Overrides;
use bypass::Bypass;
use configuration::Configuration;
pub(crate) use linux::{RESOLV_CONF, RESOLVED_STUB, name_servers};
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
    /// Start the service, wait until it answers, then point the system at it
    ///
    /// The service reads client.toml in /etc/odoh, or on Windows in %ProgramFiles%\odoh
    Install {
        /// Seconds to wait for an answer, before every change is undone
        #[arg(long, default_value = "30")]
        wait: u16,
        /// Add a block list to a new configuration: a well-known name such as hagezi, a URL or a
        /// file. May be repeated
        #[arg(long, value_name = "NAME")]
        block: Vec<String>,
        /// Leave the system's DNS settings alone, as behind Pi-hole or AdGuard Home. Any port will
        /// then do
        #[arg(long)]
        no_system_dns: bool,
    },
    /// Restore exactly what was there before
    Uninstall,
    /// Exit with 0 if the service answers, and the system asks no one else but for a network's own
    /// zones
    Status,
}

#[cfg(windows)]
fn platform_of(_: &Host) -> Result<Box<dyn Platform + '_>, Error> {
    Ok(Box::new(windows::ServiceManager))
}

/// Detects the platform by which service manager the host has.
#[cfg(unix)]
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
        if cfg!(windows) && self.options.root != Path::new("/") {
            let problem = "--root does not work on Windows, whose settings are not in files";
            return Err(Error::Failed(problem.into()));
        }
        let host = &Host { root: self.options.root };
        let journal = || Journal::open(host, CLIENT, self.options.dry_run);
        match self.action {
            Action::Status => return status(host).await,
            Action::Uninstall => journal()?.uninstall()?,
            Action::Install { wait, block, no_system_dns } => {
                let Configuration { change, client, listeners, dashboard } =
                    Configuration::plan(host, given, overrides, &block)?;
                let wait = Duration::from_secs(wait.into());
                let platform = platform_of(host)?;
                // Both stages are planned first, so that an impossible one fails before anything
                // has changed.
                let start = change.into_iter().chain(platform.start()).collect();
                let point = match no_system_dns {
                    true => Vec::new(),
                    false => point_at(&*platform, client, &listeners)?,
                };
                let outcome = install(&*platform, journal()?, [start, point], client, wait).await;
                outcome.map_err(|error| taken_port(&*platform, &listeners).unwrap_or(error))?;
                if !self.options.dry_run {
                    report(&*platform, client, dashboard, no_system_dns)?;
                    warn_of_absent_addresses(&listeners)?;
                }
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// Plans the system's new DNS settings. Fails if they name an address that is not in `listeners`,
/// where any other program could take the queries.
fn point_at(
    platform: &dyn Platform,
    client: SocketAddr,
    listeners: &[SocketAddr],
) -> Result<Vec<Change>, Error> {
    let changes = platform.point_at(client)?;
    match platform.second_address(client) {
        Some(second) if !listeners.contains(&second) => Err(Error::Failed(format!(
            "this system needs a resolver for both IPv4 and IPv6, so listen on {second} too"
        ))),
        _ => Ok(changes),
    }
}

/// Starts the service, and points the system at it only once it answers.
async fn install(
    platform: &dyn Platform,
    journal: Journal<'_>,
    [start, point]: [Vec<Change>; 2],
    client: SocketAddr,
    wait: Duration,
) -> Result<(), Error> {
    let install = async |journal: &mut Journal<'_>| {
        journal.apply(start)?;
        if journal.announce(&format!("wait until {client} answers"))? {
            wait_for_answer(platform, client, wait).await?;
        }
        journal.apply(point)
    };
    journal.install(install).await
}

/// Returns the error for a listener whose port another program has. A service manager says only
/// that the start has failed.
fn taken_port(platform: &dyn Platform, listeners: &[SocketAddr]) -> Option<Error> {
    if platform.is_running() {
        return None;
    }
    let mut errors = listeners.iter().filter_map(|address| listen::udp_and_tcp(*address).err());
    errors.find(|error| error.source.kind() == ErrorKind::AddrInUse).map(Error::from)
}

/// The client waits for an address that this machine lacks, so a typing error would go unnoticed.
fn warn_of_absent_addresses(listeners: &[SocketAddr]) -> Result<(), Error> {
    for address in listeners {
        let bound = UdpSocket::bind((address.ip(), 0));
        if bound.is_err_and(|error| error.kind() == ErrorKind::AddrNotAvailable) {
            writeln!(
                stdout(),
                "WARNING: this machine lacks {}, so it is not served",
                address.ip()
            )?;
        }
    }
    Ok(())
}

/// Tells the user what to do next, and which names still go elsewhere.
fn report(
    platform: &dyn Platform,
    client: SocketAddr,
    dashboard: Option<SocketAddr>,
    no_system_dns: bool,
) -> Result<(), Error> {
    let out = &mut stdout().lock();
    if let Some(address) = dashboard {
        writeln!(out, "The dashboard is at http://{address}/")?;
    }
    if no_system_dns {
        writeln!(out, "The system's DNS is unchanged. Have your resolver forward to {client}.")?;
    } else {
        for bypass in platform.bypasses(client) {
            writeln!(out, "NOT oblivious: the system also asks {bypass}")?;
        }
    }
    Ok(())
}

/// Returns the resolvers other than `client` that the system asks for other people's names.
pub(crate) fn other_resolvers(host: &Host, client: SocketAddr) -> Vec<String> {
    // Without a service manager, `resolv.conf` still decides.
    let platform = platform_of(host).unwrap_or_else(|_| Box::new(linux::Systemd { host }));
    let mut others = platform.other_resolvers(client);
    if others.is_empty() {
        let bypasses = platform.bypasses(client).into_iter().filter(Bypass::is_broad);
        others.extend(bypasses.map(|bypass| bypass.to_string()));
    }
    others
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

/// Fails if the daemon says that it is not ready. It may have answered the probe from its cache.
fn check_readiness(host: &Host) -> Result<(), String> {
    let status = || -> Result<_, Error> {
        let file = ConfigFile::read(&CLIENT.config_on(host, None)?)?;
        Ok(Control::find(&file, CLIENT.role)?.get("status", &[])?)
    };
    // Only root may ask, so for other users the probe has to do.
    match status().unwrap_or_default()["problem"].as_str() {
        Some(problem) => Err(format!("only from its cache, as {problem}")),
        None => Ok(()),
    }
}

/// Prints the state of the installation. Any user may run this.
async fn status(host: &Host) -> Result<ExitCode, Error> {
    let platform = platform_of(host)?;
    let client = Configuration::plan(host, None, &Overrides::default(), &[])?.client;
    let is_installed = CLIENT.is_installed_on(host);
    let is_running = platform.is_running();
    let answer = probe(&*platform, client).await.and_then(|()| check_readiness(host));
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

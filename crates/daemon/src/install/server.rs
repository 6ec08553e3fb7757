//! `service` for the relay and the target: runs the daemon under systemd, and undoes that.

use std::io::{Write, stderr, stdout};
use std::path::Path;
use std::process::ExitCode;
use std::time::Duration;

use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use super::probe::Probe;
use super::{Change, Host, InstallArgs, Journal, Program, probe_for, yes_or_no};
use crate::config::{ConfigError, ConfigFile};
use crate::error::Error;
use crate::web::{AcmeArgs, AcmeSection, Web};

/// Where systemd puts a service's credentials. They exist only while the service runs.
const CREDENTIALS: &str = "/run/credentials/";

/// Run this daemon as a systemd service, or undo that
#[derive(clap::Args)]
pub struct ServerService {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    options: InstallArgs,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Start the service from its file in /etc/odoh, and wait until it is ready. --acme HOST is
    /// written into that file
    Install {
        /// Seconds to wait for the service and its certificate, before every change is undone
        #[arg(long, default_value = "90")]
        wait: u16,
    },
    /// Stop the service, and restore what was there before. Its state is kept
    Uninstall,
    /// Print the service's URL and stamp, and exit with 0 if it is ready
    Status,
}

/// The certificate sources of a configuration. Other keys are ignored.
#[derive(Deserialize)]
struct Certificate {
    tls: Option<IgnoredAny>,
    acme: Option<AcmeSection>,
}

impl ServerService {
    /// Runs the command for `program`. `given` is the value of `--config`, and `load` checks a
    /// configuration as the daemon would.
    pub async fn run(
        self,
        program: Program,
        given: Option<&Path>,
        acme: &AcmeArgs,
        load: impl Fn(&ConfigFile) -> Result<Web, ConfigError>,
    ) -> Result<ExitCode, Error> {
        let host = &Host { root: self.options.root };
        if host.program("systemctl").is_none() {
            return Err(Error::Failed("this system has no systemd".into()));
        }
        let service = Service { host, program };
        let path = program.config_on(host, given)?;
        let journal = || Journal::open(host, program, self.options.dry_run);
        match self.action {
            Action::Status => return service.status(&path, load).await,
            Action::Uninstall => journal()?.uninstall()?,
            Action::Install { wait } => {
                let (change, file) = service.configuration(&path, acme)?;
                let web = match load(&file) {
                    // The daemon checks the configuration itself, and a failed start is undone.
                    Err(error) if error.to_string().contains(CREDENTIALS) => None,
                    loaded => Some(loaded?),
                };
                let probe = Probe::new(&file, web.as_ref())?;
                let wait = Duration::from_secs(wait.into());
                let install = async |journal: &mut Journal<'_>| {
                    journal.apply(change.into_iter().collect())?;
                    journal.apply(program.start_under_systemd(host))?;
                    if journal.announce("wait until it is ready")? {
                        service.wait_until_ready(&probe, wait).await?;
                        print_addresses(&file, web.as_ref())?;
                    }
                    Ok(())
                };
                journal()?.install(install).await?;
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

/// A daemon's service on one machine.
struct Service<'a> {
    host: &'a Host,
    program: Program,
}

impl Service<'_> {
    /// Returns the change that puts `--acme` into the file at `path`, if one is needed, and the
    /// configuration that the service will then read.
    fn configuration(
        &self,
        path: &Path,
        acme: &AcmeArgs,
    ) -> Result<(Option<Change>, ConfigFile), Error> {
        let name = self.program.config();
        let hosts: Vec<_> = acme.hosts().iter().map(ToString::to_string).collect();
        let section = format!("\n[acme]\ndomains = {}\n", json!(hosts));
        if !self.host.has(&name) {
            if hosts.is_empty() {
                let problem = format!("expected --acme HOST, or a configuration in {name}");
                return Err(Error::Failed(problem));
            }
            let text = self.program.config_header() + &section;
            let file = ConfigFile::new(path, &text);
            return Ok((Some(Change::WriteEditable { path: name, text }), file));
        }
        let file = ConfigFile::read(path)?;
        match file.parse()? {
            _ if hosts.is_empty() => Ok((None, file)),
            Certificate { acme: Some(own), .. } if own.domains == acme.hosts() => Ok((None, file)),
            // A package's file names no certificate yet.
            Certificate { tls: None, acme: None } => {
                let file = ConfigFile::new(path, &(self.host.read(&name) + &section));
                Ok((Some(Change::Append { path: name, text: section }), file))
            }
            _ => Err(Error::Failed(format!(
                "{name} already has [acme] or [tls]. Set the host there, and leave --acme out"
            ))),
        }
    }

    async fn ask(&self, probe: &Probe) -> Result<&'static str, String> {
        // Another server on the same port must not pass for the service.
        if !self.program.runs_under_systemd(self.host) {
            return Err("it is not running".into());
        }
        probe.ask().await
    }

    async fn wait_until_ready(&self, probe: &Probe, time: Duration) -> Result<(), Error> {
        let verdict = probe_for(time, async || self.ask(probe).await).await.map_err(|why| {
            let name = self.program.name();
            Error::Failed(format!("the service is not ready: {why}. See `journalctl -u {name}`"))
        })?;
        Ok(writeln!(stdout(), "ready      {verdict}")?)
    }

    async fn status(
        &self,
        path: &Path,
        load: impl Fn(&ConfigFile) -> Result<Web, ConfigError>,
    ) -> Result<ExitCode, Error> {
        let is_running = self.program.runs_under_systemd(self.host);
        writeln!(stdout(), "installed  {}", yes_or_no(self.program.is_installed_on(self.host)))?;
        writeln!(stdout(), "running    {}", yes_or_no(is_running))?;
        if !is_running {
            return Ok(ExitCode::FAILURE);
        }
        let file = ConfigFile::read(path)?;
        // An ordinary user may be unable to read the key, and can still be told something.
        let web =
            load(&file).inspect_err(|error| drop(writeln!(stderr(), "warning: {error}"))).ok();
        let verdict = self.ask(&Probe::new(&file, web.as_ref())?).await;
        match &verdict {
            Ok(words) => writeln!(stdout(), "ready      {words}")?,
            Err(why) => writeln!(stdout(), "ready      no: {why}")?,
        }
        print_addresses(&file, web.as_ref())?;
        Ok(if verdict.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
    }
}

/// Prints the URL and the stamp, if the configuration shows the public host.
fn print_addresses(file: &ConfigFile, web: Option<&Web>) -> Result<(), Error> {
    let Some(Ok((listing, host))) = web.map(|web| web.published(file)) else { return Ok(()) };
    writeln!(stdout(), "URL        {}", listing.url(&host))?;
    if let Some(stamp) = listing.stamp(&host) {
        writeln!(stdout(), "stamp      {stamp}")?;
    }
    Ok(())
}

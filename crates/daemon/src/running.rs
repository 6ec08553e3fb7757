//! A daemon that has started.

use std::mem::take;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;

use odoh_transport::{Tasks, listen};
use prometheus_client::registry::Registry;

use crate::admin::{Admin, Check};
use crate::process::signals::{Signal, Signals};
use crate::process::systemd::{self, Stage};
use crate::{ConfigError, ConfigFile, Dashboard, Error};

/// The addresses that were bound.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Listeners {
    pub dns: Vec<SocketAddr>,
    pub https: Vec<SocketAddr>,
    pub http: Vec<SocketAddr>,
    pub dot: Vec<SocketAddr>,
    pub doq: Vec<SocketAddr>,
    pub admin: Vec<SocketAddr>,
}

type Reload = Box<dyn Fn(&ConfigFile) -> Result<(), ConfigError> + Send + Sync>;

/// Dropping it stops the daemon.
#[derive(Default)]
pub struct Running {
    pub listeners: Listeners,
    tasks: Tasks,
    metrics: Registry,
    checks: Vec<Check>,
    admin: Option<Arc<Admin>>,
    reload: Option<(Reload, &'static [&'static str])>,
}

impl Running {
    pub fn tasks(&self) -> &Tasks {
        &self.tasks
    }

    pub fn metrics(&mut self) -> &mut Registry {
        &mut self.metrics
    }

    /// Makes `/readyz` report `problem` for as long as `is_ready` says no.
    pub fn ready_when(
        &mut self,
        problem: &'static str,
        is_ready: impl Fn() -> bool + Send + Sync + 'static,
    ) {
        self.checks.push(Check { problem, is_ready: Box::new(is_ready) });
    }

    /// `apply` must change nothing if it fails. `fixed` are the keys that take a restart.
    pub fn on_reload(
        &mut self,
        fixed: &'static [&'static str],
        apply: impl Fn(&ConfigFile) -> Result<(), ConfigError> + Send + Sync + 'static,
    ) {
        self.reload = Some((Box::new(apply), fixed));
    }

    /// What SIGHUP does.
    pub fn reload(&self, file: &ConfigFile) -> Result<(), ConfigError> {
        self.reload.as_ref().map_or(Ok(()), |(apply, _)| apply(file))?;
        self.admin.as_ref().map_or(Ok(()), |admin| admin.reload(file))
    }

    /// Serves the metrics and the checks that have been added, so it comes last.
    pub fn serve_admin(&mut self, addresses: &[SocketAddr]) -> Result<(), Error> {
        self.serve_dashboard(addresses, Dashboard::default())
    }

    /// The same, with a role's own dashboard.
    pub fn serve_dashboard(
        &mut self,
        addresses: &[SocketAddr],
        dashboard: Dashboard,
    ) -> Result<(), Error> {
        let admin = Admin::new(take(&mut self.metrics), take(&mut self.checks), dashboard);
        let admin = self.admin.insert(admin.into()).clone();
        self.listeners.admin.extend(admin.serve(addresses, &self.tasks)?);
        Ok(())
    }

    /// Starts a daemon and serves until SIGINT or SIGTERM. Then it lets the requests in flight
    /// finish, unless a second such signal comes.
    pub async fn until_signal(
        file: &ConfigFile,
        start: impl FnOnce() -> Result<Self, Error>,
    ) -> Result<ExitCode, Error> {
        let signals = Signals::new()?;
        start()?.serve(signals, file).await
    }

    pub(crate) async fn serve(
        self,
        mut signals: Signals,
        file: &ConfigFile,
    ) -> Result<ExitCode, Error> {
        // Its peers would wait for ever.
        if let Some(address) = listen::unclaimed().first() {
            return Err(file
                .invalid(
                    "listen",
                    format!("expected {address}, as a socket for it was handed over"),
                )
                .into());
        }
        let Listeners { dns, https, http, dot, doq, admin } = &self.listeners;
        let kinds = ["DNS", "HTTPS", "HTTP", "DoT", "DoQ", "admin"];
        for (kind, addresses) in kinds.into_iter().zip([dns, https, http, dot, doq, admin]) {
            addresses
                .iter()
                .for_each(|address| tracing::info!("listening for {kind} on {address}"));
        }
        systemd::notify(Stage::Ready);
        while signals.next().await == Signal::Reload {
            systemd::notify(Stage::Reloading);
            match self.reread(file) {
                Ok(fixed) if fixed.is_empty() => tracing::info!("reloaded"),
                Ok(fixed) => tracing::warn!(
                    "reloaded, but it takes a restart to change {}",
                    fixed.join(", ")
                ),
                Err(error) => tracing::error!("not reloaded, so the old settings stay: {error}"),
            }
            systemd::notify(Stage::Ready);
        }
        systemd::notify(Stage::Stopping);
        tracing::info!("stopping");
        tokio::select! {
            () = self.tasks.stop() => {}
            () = async { while signals.next().await != Signal::Stop {} } => {}
        }
        Ok(ExitCode::SUCCESS)
    }

    /// Gives the keys that have changed in vain.
    fn reread(&self, at_start: &ConfigFile) -> Result<Vec<&'static str>, ConfigError> {
        let file = at_start.reread()?;
        self.reload(&file)?;
        Ok(self.reload.iter().flat_map(|(_, fixed)| at_start.changed(&file, fixed)).collect())
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.tasks.cancel();
    }
}

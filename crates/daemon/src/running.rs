//! A running daemon: its tasks, metrics and readiness checks, and its loop over signals.

use std::mem::take;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;

use odoh_transport::server::Server;
use odoh_transport::{Tasks, listen};
use prometheus_client::registry::Registry;
use tokio::sync::mpsc;

use crate::admin::dashboard::Dashboard;
use crate::admin::totals::{ReadTotals, Totals};
use crate::admin::{Admin, ReadMembers};
use crate::config::{ConfigError, ConfigFile};
use crate::control;
use crate::error::Error;
use crate::process::signals::{Signal, Signals};
use crate::process::systemd::{self, ServiceState};
use crate::readiness::Readiness;
use crate::reload::{FilesInForce, FixedKeys, Reloaded};

/// The addresses that a daemon has bound. Where port 0 was configured, they hold the real port.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Listeners {
    /// The addresses for plain DNS, each over both UDP and TCP.
    pub dns: Vec<SocketAddr>,
    /// The addresses for HTTPS.
    pub https: Vec<SocketAddr>,
    /// The addresses for HTTP without TLS, as used behind a reverse proxy.
    pub http: Vec<SocketAddr>,
    /// The addresses for DNS over TLS.
    pub dot: Vec<SocketAddr>,
    /// The addresses for DNS over QUIC.
    pub doq: Vec<SocketAddr>,
    /// The addresses for health checks, metrics and the dashboard.
    pub admin: Vec<SocketAddr>,
}

impl Listeners {
    fn log(&self) {
        let Self { dns, https, http, dot, doq, admin } = self;
        let kinds = [
            ("DNS", dns),
            ("HTTPS", https),
            ("HTTP", http),
            ("DoT", dot),
            ("DoQ", doq),
            ("admin", admin),
        ];
        for (kind, addresses) in kinds {
            for address in addresses {
                tracing::info!("listening for {kind} on {address}");
            }
        }
    }
}

type ApplyConfig = Box<dyn Fn(&ConfigFile) -> Result<(), ConfigError> + Send + Sync>;

/// A daemon that has started. Dropping this value stops the daemon.
#[derive(Default)]
pub struct Running {
    /// The addresses that the daemon listens on.
    pub listeners: Listeners,
    tasks: Tasks,
    metrics: Registry,
    pub(crate) readiness: Readiness,
    totals: Option<ReadTotals>,
    admin: Option<Arc<Admin>>,
    apply_config: Option<ApplyConfig>,
    fixed_keys: FixedKeys,
    /// The functions that supply further members of `/api/status`.
    pub(crate) status_members: Vec<ReadMembers>,
}

impl Running {
    /// Returns the daemon's task set, in which all of its background work should be spawned.
    pub fn tasks(&self) -> &Tasks {
        &self.tasks
    }

    /// Returns the registry that `/metrics` will serve.
    pub fn metrics(&mut self) -> &mut Registry {
        &mut self.metrics
    }

    /// Sets the function from which the dashboard reads its totals, in place of any earlier one.
    pub fn report_totals(&mut self, read: impl Fn() -> Totals + Send + Sync + 'static) {
        self.totals = Some(Box::new(read));
    }

    /// Reports an HTTP server's responses as the totals, unless the daemon counts DNS queries.
    pub(crate) fn report_http_totals(&mut self, server: Arc<Server>) {
        self.totals.get_or_insert_with(|| Box::new(move || server.response_counts().into()));
    }

    /// Makes `/readyz` fail with the text `problem` for as long as `is_ready` returns false.
    pub fn ready_when(
        &mut self,
        problem: &'static str,
        is_ready: impl Fn() -> bool + Send + Sync + 'static,
    ) {
        self.readiness.add(move || (!is_ready()).then_some(problem));
    }

    /// Sets the function that applies a reloaded configuration. If it fails, it must change nothing.
    ///
    /// `fixed` lists the keys that only a restart can change. A reload logs those that differ from
    /// their values at start-up.
    pub fn on_reload(
        &mut self,
        fixed: &'static [&'static str],
        apply: impl Fn(&ConfigFile) -> Result<(), ConfigError> + Send + Sync + 'static,
    ) {
        self.apply_config = Some(Box::new(apply));
        self.fixed_keys.always = fixed;
    }

    /// Has a reload report `keys` as needing a restart too, while one of the fixed keys `by` has
    /// changed. The function that applies the configuration must then leave them alone.
    pub fn hold_back(&mut self, keys: &'static [&'static str], by: &'static [&'static str]) {
        self.fixed_keys.held_back = keys;
        self.fixed_keys.held_back_by = by;
    }

    /// Applies `file` to the running daemon, as SIGHUP does after reading the file again.
    pub fn reload(&self, file: &ConfigFile) -> Result<(), ConfigError> {
        if let Some(apply) = &self.apply_config {
            apply(file)?;
        }
        self.admin.as_ref().map_or(Ok(()), |admin| admin.reload(file))
    }

    /// Starts the admin listener with the default [`Dashboard`].
    #[deprecated(note = "use `serve_dashboard`")]
    pub fn serve_admin(&mut self, addresses: &[SocketAddr]) -> Result<(), Error> {
        self.serve_dashboard(addresses, Dashboard::default())
    }

    /// Starts the admin listener, which serves health checks, metrics and `dashboard`.
    ///
    /// Call this last: metrics that are added afterwards are not served.
    pub fn serve_dashboard(
        &mut self,
        addresses: &[SocketAddr],
        dashboard: Dashboard,
    ) -> Result<(), Error> {
        let admin = Admin::new(
            take(&mut self.metrics),
            self.readiness.clone(),
            self.totals.take(),
            take(&mut self.status_members),
            dashboard,
        );
        let admin = self.admin.insert(admin.into()).clone();
        self.listeners.admin.extend(admin.serve(addresses, &self.tasks)?);
        Ok(())
    }

    /// Starts a daemon, and serves until SIGINT or SIGTERM. SIGHUP reloads `file`.
    ///
    /// Requests in flight are then allowed to finish, unless a second stop signal arrives. If a
    /// long-lived task panics, the daemon stops in the same way, and the exit code is 1.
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
        // Clients of an inherited socket that no listener serves would wait for ever.
        if let Some(address) = listen::unclaimed().first() {
            let problem = format!("expected {address}, as a socket for it was handed over");
            return Err(file.invalid("listen", problem).into());
        }
        let (requester, mut requests) = mpsc::channel(1);
        let mut in_force = FilesInForce::new(self.fixed_keys, file);
        if let Some(admin) = &self.admin {
            admin.reloads.connect(requester);
            admin.reloads.set_in_force(&in_force);
            if let Some(folder) = file.used_paths().state.filter(|_| !admin.role().is_empty()) {
                control::server::start(folder, admin.clone(), &self.tasks);
            }
        }
        self.listeners.log();
        systemd::notify(ServiceState::Ready);
        let until_stop_signal = async {
            loop {
                let request = tokio::select! {
                    Some(request) = requests.recv() => Some(request),
                    signal = signals.next() => match signal {
                        Signal::Reload => None,
                        Signal::Stop => return,
                    },
                };
                let outcome = self.reload_and_log(&mut in_force);
                if let Some(request) = request {
                    let _ = request.send(outcome);
                }
            }
        };
        tokio::select! {
            () = until_stop_signal => {}
            () = self.tasks.stopping() => {}
        }
        // A command that still waits for a reload is told that there will be none.
        drop(requests);
        if self.tasks.has_failed() {
            tracing::error!("stopping with exit code 1, because a background task has failed");
        } else {
            systemd::notify(ServiceState::Stopping);
            tracing::info!("stopping");
        }
        tokio::select! {
            () = self.tasks.stop() => {}
            () = async { while signals.next().await != Signal::Stop {} } => {}
        }
        // The failure makes a supervisor such as systemd start the daemon again.
        Ok(if self.tasks.has_failed() { ExitCode::FAILURE } else { ExitCode::SUCCESS })
    }

    /// Reads and applies the configuration file, and records that in `in_force`.
    fn reload_and_log(&self, in_force: &mut FilesInForce) -> Result<Reloaded, ConfigError> {
        systemd::notify(ServiceState::Reloading);
        let outcome = in_force.reread().and_then(|file| {
            self.reload(&file)?;
            Ok(in_force.advance(file))
        });
        if let Some(admin) = &self.admin {
            admin.reloads.record(outcome.as_ref().err());
            admin.reloads.set_in_force(in_force);
        }
        match outcome.as_ref().map(|reloaded| reloaded.needs_restart.join(", ")) {
            Ok(fixed) if fixed.is_empty() => tracing::info!("reloaded"),
            Ok(fixed) => tracing::warn!("reloaded, but it takes a restart to change {fixed}"),
            Err(error) => tracing::error!("not reloaded, so the old settings stay: {error}"),
        }
        systemd::notify(ServiceState::Ready);
        outcome
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.tasks.cancel();
    }
}

//! A daemon that has started.

use std::net::SocketAddr;
use std::process::ExitCode;

use odoh_transport::Tasks;

use crate::Error;
use crate::signals::Signals;

/// The addresses that were bound.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Listeners {
    pub dns: Vec<SocketAddr>,
    pub https: Vec<SocketAddr>,
    pub http: Vec<SocketAddr>,
}

/// Dropping it stops the daemon.
#[derive(Debug, Default)]
pub struct Running {
    pub listeners: Listeners,
    tasks: Tasks,
}

impl Running {
    pub fn tasks(&self) -> &Tasks {
        &self.tasks
    }

    /// Starts a daemon and serves until SIGINT or SIGTERM. Then it lets the requests in flight
    /// finish, unless a second signal comes.
    pub async fn until_signal(
        start: impl FnOnce() -> Result<Self, Error>,
    ) -> Result<ExitCode, Error> {
        let mut signals = Signals::new()?;
        let running = start()?;
        let Listeners { dns, https, http } = &running.listeners;
        for (kind, addresses) in [("DNS", dns), ("HTTPS", https), ("HTTP", http)] {
            addresses
                .iter()
                .for_each(|address| tracing::info!("listening for {kind} on {address}"));
        }
        signals.stop().await;
        tracing::info!("stopping");
        tokio::select! {
            () = running.tasks.stop() => {}
            () = signals.stop() => {}
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.tasks.cancel();
    }
}

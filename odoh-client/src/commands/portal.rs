//! `odoh-client portal`: asks the running daemon to start or end captive portal mode.

use std::io::{Write, stdout};
use std::process::ExitCode;
use std::time::Duration;

use odoh_daemon::{Error, StateFile};
use odoh_resolver::{Clock, SystemClock};
use tokio::time::{Instant, sleep};

use crate::client::Client;
use crate::stub::captive_portal::{MAX_DURATION, REQUEST_LIFETIME, Request};

/// How often the command looks whether the daemon has taken its request.
const POLL_INTERVAL: Duration = Duration::from_millis(50);

/// Send names to this network's own resolvers for a few minutes, to reach a Wi-Fi log-in page
///
/// Meanwhile queries are NOT oblivious. Run it with the daemon's configuration, as its user or
/// root.
#[derive(clap::Args)]
pub(crate) struct Portal {
    /// How long the mode lasts, up to 30 minutes
    #[arg(long, default_value = "5", value_parser = minutes)]
    minutes: Duration,
    /// End captive portal mode now
    #[arg(long, conflicts_with = "minutes")]
    close: bool,
}

/// Parses the value of `--minutes`, which may have a fraction.
fn minutes(text: &str) -> Result<Duration, &'static str> {
    let length =
        text.parse().ok().and_then(|minutes: f64| Duration::try_from_secs_f64(60.0 * minutes).ok());
    length
        .filter(|length| (Duration::from_secs(1)..=MAX_DURATION).contains(length))
        .ok_or("expected a number above 0, up to 30")
}

impl Portal {
    pub(crate) async fn run(self, client: Client) -> Result<ExitCode, Error> {
        let state = client.fixed.state;
        state.check_access()?;
        let resolvers = client.reloadable.service.find_network_resolvers().await;
        let seconds = if self.close { 0 } else { self.minutes.as_secs() };
        if seconds > 0 && resolvers.is_empty() {
            let problem = "error: this network has supplied no resolver that can be found. See network.resolver_files";
            return Ok(writeln!(std::io::stderr(), "{problem}").map(|()| ExitCode::FAILURE)?);
        }
        state.save_for_daemon(&Request { seconds, made: SystemClock.unix_time() })?;
        // The daemon acknowledges the request by removing its file.
        let path = state.path(Request::NAME);
        let started = Instant::now();
        while path.exists() && started.elapsed() < REQUEST_LIFETIME {
            sleep(POLL_INTERVAL).await;
        }
        if state.remove(Request::NAME)? {
            let problem = "no running odoh-client took this request. Use the daemon's --config, as its user or root";
            return Err(Error::File { path, problem: problem.into() });
        }
        let resolvers: Vec<_> =
            resolvers.iter().map(|resolver| resolver.ip().to_string()).collect();
        match seconds {
            0 => writeln!(stdout(), "Captive portal mode is off. Queries are oblivious again.")?,
            _ => writeln!(
                stdout(),
                "WARNING: CAPTIVE PORTAL MODE IS ON for {seconds} s. Queries are NOT oblivious and NOT validated.\n\
                 Every name that this machine asks for goes in the clear to {}.\n\
                 Log in to the network now. The mode ends by itself, or with `odoh-client portal --close`.",
                resolvers.join(", ")
            )?,
        }
        Ok(ExitCode::SUCCESS)
    }
}

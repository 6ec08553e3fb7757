//! [`ObliviousResolver`], which applications, the daemon and its commands all use.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::StateError;
use odoh_dns_service::{Lookup, anchors};
use odoh_policy::SpecialUse;
use odoh_resolver::limits::QUESTION_TIME;
use odoh_resolver::{FlushScope, StubValidator};
use odoh_transport::Tasks;
use odoh_transport::tls::ClockSigns;
use odoh_wire::{Answer, Name, Question, Rcode, Rtype};
use tokio::time::sleep;

use super::answer::Answered;
use super::channel::Channel;
use super::driver::Driver;
use super::error::AttemptError;
use super::machine::{MAX_QUERY_TIME, MIN_TIME_LIMIT};
use super::maintenance::Maintenance;
use super::resolution::{PathError, PathTaken, Resolution, ResolveError};
use super::settings::ObliviousSettings;
use super::time_servers::TimeServers;
use super::trouble::Trouble;
use crate::servers::signed_lists;

/// The pause between a failure and its diagnosis, in which the other paths and the look-ups end
/// too.
const DIAGNOSIS_DELAY: Duration = Duration::from_millis(500);

/// Resolves names by Oblivious DoH (RFC 9230): a relay learns who asks, a target learns what is
/// asked, and neither learns both.
///
/// The resolver fetches and checks the targets' keys, chooses among the paths, and retries within
/// limits that keep a name from spreading. When no path works, a look-up fails: there is no fallback
/// to plain DNS. Answers are not cached.
///
/// It opens no listener, installs no signal handler and has no global state. Its background tasks
/// run on the tokio runtime in which it was built, and end when the last clone is dropped. Keep one
/// resolver for the life of the application, as each new one has to connect and get keys.
///
/// ```
/// use odoh_client::ObliviousResolver;
///
/// # mod test_network { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/client/test_network.rs")); }
/// # #[tokio::main]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let network = test_network::TestNetwork::start();
/// # let relay_url = &network.relay_url;
/// # let target_url = &network.target_url;
/// let builder = ObliviousResolver::builder().relay(relay_url).target(target_url);
/// # let builder = network.make_reachable(builder);
/// let resolver = builder.build()?;
///
/// let addresses = resolver.lookup_ip("www.secure.example").await?;
/// assert!(addresses.contains(&"192.0.2.1".parse()?));
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct ObliviousResolver(Arc<Parts>);

struct Parts {
    channel: Channel,
    time_servers: TimeServers,
    clock_signs: ClockSigns,
    special_use: SpecialUse,
}

impl fmt::Debug for ObliviousResolver {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ObliviousResolver").finish_non_exhaustive()
    }
}

impl ObliviousResolver {
    /// Looks up the records of one type.
    ///
    /// A name that does not exist is a successful look-up, whose answer says NXDOMAIN. Special-use
    /// names such as `localhost` are answered on this machine. The call ends within 5 s if the
    /// link has been measured to be fast and the resolver does not validate, and else within 30 s.
    pub async fn resolve(&self, name: &str, rtype: Rtype) -> Result<Resolution, ResolveError> {
        let name = name.parse().map_err(|_| ResolveError::InvalidName)?;
        let resolution = tokio::select! {
            biased;
            resolution = self.look_up(Question::new(name, rtype), false) => resolution?,
            error = self.overdue(MIN_TIME_LIMIT, MAX_QUERY_TIME), if !self.0.channel.validates => {
                return Err(PathError(error).into());
            }
        };
        match resolution.answer {
            Answer { rcode, .. } if rcode.is_answer() => Ok(resolution),
            Answer { error: Some(error), .. } if error.code.is_bogus() => {
                Err(ResolveError::Bogus(error))
            }
            Answer { rcode, error, .. } => Err(ResolveError::Unresolved { rcode, reason: error }),
        }
    }

    /// Looks up a host's IPv6 and IPv4 addresses at once, and returns them in that order.
    ///
    /// If one family has addresses, a failure of the other is ignored. The list is empty if the name
    /// exists and has no address. Text that is itself an address is returned without a look-up.
    pub async fn lookup_ip(&self, name: &str) -> Result<Vec<IpAddr>, ResolveError> {
        if let Ok(address) = name.parse() {
            return Ok(vec![address]);
        }
        let addresses_of = async |rtype| {
            let answer = self.resolve(name, rtype).await?.answer;
            if answer.rcode == Rcode::NXDOMAIN {
                return Err(ResolveError::NoSuchName);
            }
            let records = answer.records.iter().filter(|record| record.rtype == rtype);
            Ok(records.flat_map(|record| record.data.addresses(rtype)).collect::<Vec<_>>())
        };
        match tokio::join!(addresses_of(Rtype::AAAA), addresses_of(Rtype::A)) {
            (Ok(v6), Ok(v4)) => Ok([v6, v4].concat()),
            (Ok(found), Err(_)) | (Err(_), Ok(found)) if !found.is_empty() => Ok(found),
            (_, Err(error)) | (Err(error), _) => Err(error),
        }
    }

    /// Starts a resolver. It begins to get its keys at once.
    pub(crate) fn start(mut settings: ObliviousSettings) -> Result<Self, StateError> {
        let validator = settings.validator()?;
        if let Some(state) = settings.storage.readable() {
            signed_lists::restore(&settings.sources.lists, state)?;
            settings.sources.restore_draw(state)?;
        }
        let clock_signs = ClockSigns::default();
        let time_servers = TimeServers::new(settings.clone(), clock_signs.clone());
        settings.reach.tls = settings.reach.tls.noting_clock_signs(&clock_signs);
        let channel = Channel::start(&settings, validator)?;
        Ok(Self(
            Parts { channel, time_servers, clock_signs, special_use: settings.special_use() }
                .into(),
        ))
    }

    /// Follows rollovers of the trust anchors in the background, through oblivious queries.
    pub(super) fn follow_anchors(&self) {
        let validator = self.validator().clone();
        let source = self.0.channel.validation.source();
        let storage = self.maintenance().storage.clone();
        self.0.channel.tasks.spawn(async move {
            let save = |changed| {
                if let Some(state) = storage.writable() {
                    anchors::save_state(state, changed);
                }
            };
            validator.follow_anchors(&source, save).await;
        });
    }

    /// Looks up a question, and returns the answer whatever its response code. With `dnssec_ok`, the
    /// answer keeps its DNSSEC records.
    pub(crate) async fn look_up(
        &self,
        question: Question,
        dnssec_ok: bool,
    ) -> Result<Resolution, PathError> {
        if let Some(answer) = self.0.special_use.answer(&question, dnssec_ok) {
            return Ok(Resolution { answer, path: None });
        }
        let rtype = question.rtype;
        let lookup = Lookup { question, dnssec_ok, checking_disabled: false };
        let Answered { mut answer, path, key_source } =
            self.ask(&lookup).await.map_err(PathError)?;
        if !dnssec_ok {
            answer.strip_dnssec(rtype);
        }
        let path = self.driver().table().path(path).map(|path| PathTaken {
            relays: path.hops().map(|hop| hop.relay.party.to_string()).collect(),
            target: path.target.party.to_string(),
            key_source,
        });
        Ok(Resolution { answer, path })
    }

    pub(super) async fn ask(&self, lookup: &Lookup) -> Result<Answered, AttemptError> {
        let Parts { channel, time_servers, .. } = &*self.0;
        match time_servers.contains(&lookup.question.name) {
            true => Box::pin(time_servers.ask(lookup, channel)).await,
            false => channel.ask(lookup).await,
        }
    }

    /// Completes when a look-up that starts now is overdue, with the likeliest reason.
    ///
    /// The time is `least` on a fast link, and `if_unmeasured` if no path has been measured by
    /// then.
    async fn overdue(&self, least: Duration, if_unmeasured: Duration) -> AttemptError {
        sleep(least).await;
        let limit = self.driver().time_limit().unwrap_or(if_unmeasured);
        sleep(limit.saturating_sub(least)).await;
        self.driver().reason_for_delay()
    }

    /// Completes when an app that asks the daemon now should wait no longer.
    pub(super) async fn overdue_for_app(&self) -> AttemptError {
        let least = if self.0.channel.validates { QUESTION_TIME } else { MIN_TIME_LIMIT };
        self.overdue(least, least).await
    }

    /// Returns the fault of this machine or its network that seems to stop all paths.
    pub(crate) fn trouble(&self) -> Option<Trouble> {
        let driver = self.driver();
        let (status, _) = driver.status();
        Trouble::diagnose(
            &status,
            self.0.clock_signs.lag(),
            driver.network.bootstrap.suggests_captive_portal(),
        )
    }

    /// Logs each [`Trouble`] when it begins, and has the relays looked up again while no path
    /// works. This never returns.
    pub(crate) async fn watch_for_trouble(self) {
        let mut reported = None;
        loop {
            self.driver().health_changed.notified().await;
            sleep(DIAGNOSIS_DELAY).await;
            if let Some(trouble) = self.trouble()
                && reported.replace(trouble.kind()) != Some(trouble.kind())
            {
                tracing::warn!("{trouble}");
            }
            let (status, _) = self.driver().status();
            if status.has_working_path() {
                reported = None;
            } else if status.is_every_path_down() {
                let maintenance = self.maintenance().clone();
                self.0
                    .channel
                    .tasks
                    .spawn_transient(async move { maintenance.follow_moved_relays().await });
            }
        }
    }

    /// Replaces the zones that are not validated, and returns those that have changed.
    pub(crate) fn set_insecure_zones(&self, zones: Vec<Name>) -> FlushScope {
        self.0.time_servers.reload(&zones);
        self.validator().set_insecure_zones(zones)
    }

    pub(crate) fn driver(&self) -> &Arc<Driver> {
        self.0.channel.driver()
    }

    pub(crate) fn maintenance(&self) -> &Arc<Maintenance> {
        &self.0.channel.maintenance
    }

    pub(crate) fn validator(&self) -> &StubValidator {
        &self.0.channel.validation.validator
    }

    /// Makes `daemon` fail if one of this resolver's tasks panics.
    ///
    /// The resolver has tasks of its own, so that it still answers while a stopping daemon waits for
    /// the queries in flight.
    pub(crate) fn fail_with(&self, daemon: &Tasks) {
        let own = self.0.channel.tasks.clone();
        let failing = daemon.clone();
        daemon.spawn(async move {
            own.stopping().await;
            if own.has_failed() {
                failing.fail();
            }
        });
    }
}

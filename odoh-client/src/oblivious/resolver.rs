//! [`ObliviousResolver`], which applications, the daemon and its commands all use.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use odoh_daemon::StateError;
use odoh_dns_service::{Lookup, Upstream, anchors};
use odoh_policy::SpecialUse;
use odoh_resolver::StubValidator;
use odoh_transport::Tasks;
use odoh_transport::client::{Client, Dialer, PoolLimits};
use odoh_wire::{Answer, Question, Rcode, Rtype, TtlBounds};

use super::answer::{Answered, answer_in, no_path};
use super::driver::Driver;
use super::error::AttemptError;
use super::exchange::outgoing_query;
use super::machine::{KeyPolicy, Machine, Placement, RefetchRate, Reply};
use super::maintenance::Maintenance;
use super::network::Network;
use super::resolution::{PathError, PathTaken, Resolution, ResolveError};
use super::settings::ObliviousSettings;
use super::validation::Validation;
use crate::servers::bootstrap::Bootstrap;
use crate::servers::signed_lists;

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
    maintenance: Arc<Maintenance>,
    validation: Arc<Validation>,
    /// Whether the targets' answers go through `validation`.
    validates: bool,
    special_use: SpecialUse,
    ttl: TtlBounds,
    tasks: Tasks,
}

impl Drop for Parts {
    fn drop(&mut self) {
        self.tasks.cancel();
    }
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
    /// names such as `localhost` are answered on this machine. Without validation, the call ends
    /// within 5 s unless the link has been measured to be slow.
    pub async fn resolve(&self, name: &str, rtype: Rtype) -> Result<Resolution, ResolveError> {
        let name = name.parse().map_err(|_| ResolveError::InvalidName)?;
        let resolution = self.look_up(Question::new(name, rtype), false).await?;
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
        let special_use = settings.special_use();
        if let Some(state) = &settings.state {
            signed_lists::restore(&settings.sources.lists, state)?;
            settings.sources.restore_draw(state)?;
        }
        let ObliviousSettings { state, sources, privacy, ttl, validates, .. } = settings;
        let bootstrap = Bootstrap::new(settings.bootstrap_resolvers, state.clone())?;
        let dialer = Dialer::new(sources.pinned.clone(), bootstrap.clone());
        let network = Network {
            client: Client::new(dialer, settings.tls, PoolLimits::default()).into(),
            key_proxy: privacy.key_proxy.clone(),
            allows_same_operator: privacy.allow_same_operator,
        };
        let key_policy = KeyPolicy {
            mode: privacy.key_fetch,
            has_proxy: privacy.key_proxy.is_some(),
            refetch: RefetchRate {
                burst: privacy.key_refetch_burst,
                every: privacy.key_refetch_every.0,
            },
        };
        let machine = Machine::new(privacy.selection, key_policy, validates, rand::make_rng());
        let tasks = Tasks::default();
        let driver = Driver::start(machine, network, state.clone(), &tasks);
        let validation = Validation::new(validator, driver.clone(), special_use.clone(), ttl);
        let maintenance = Arc::new(Maintenance { driver, sources, privacy, bootstrap, state });
        let resolver =
            Self(Parts { maintenance, validation, validates, special_use, ttl, tasks }.into());
        resolver.maintenance().rebuild_paths()?;
        Ok(resolver)
    }

    /// Follows rollovers of the trust anchors in the background, through oblivious queries.
    pub(super) fn follow_anchors(&self) {
        let validator = self.validator().clone();
        let source = self.0.validation.source();
        let state = self.maintenance().state.clone();
        self.0.tasks.spawn(async move {
            let save = |changed| {
                if let Some(state) = &state {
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

    async fn ask(&self, lookup: &Lookup) -> Result<Answered, AttemptError> {
        if self.0.validates {
            // Boxed, so that look-ups without validation do not carry the validator's large future.
            return Box::pin(self.0.validation.resolve(lookup)).await;
        }
        let Reply { message, path, key_source, .. } =
            self.driver().ask(outgoing_query(lookup), Placement::Any).await?;
        Ok(Answered { answer: answer_in(message, &lookup.question, self.0.ttl), path, key_source })
    }

    pub(crate) fn driver(&self) -> &Arc<Driver> {
        &self.0.maintenance.driver
    }

    pub(crate) fn maintenance(&self) -> &Arc<Maintenance> {
        &self.0.maintenance
    }

    pub(crate) fn validator(&self) -> &StubValidator {
        &self.0.validation.validator
    }

    /// Makes `daemon` fail if one of this resolver's tasks panics.
    ///
    /// The resolver has tasks of its own, so that it still answers while a stopping daemon waits for
    /// the queries in flight.
    pub(crate) fn fail_with(&self, daemon: &Tasks) {
        let own = self.0.tasks.clone();
        let failing = daemon.clone();
        daemon.spawn(async move {
            own.stopping().await;
            if own.has_failed() {
                failing.fail();
            }
        });
    }
}

/// Adapts the resolver to the DNS service, which wants each failure as SERVFAIL.
pub(crate) struct ObliviousUpstream(pub(crate) ObliviousResolver);

impl Upstream for ObliviousUpstream {
    async fn resolve(&self, lookup: &Lookup, _min_ttl_left: u32) -> Answer {
        let Self(resolver) = self;
        resolver.ask(lookup).await.map_or_else(|error| no_path(&error), |answered| answered.answer)
    }
}

//! Resolves queries obliviously: seals each one, and tries paths until one answers. There is no
//! fallback. When no path works, the answer is SERVFAIL.

pub(crate) mod error;
pub(crate) mod exchange;
pub(crate) mod key;
mod keys;
pub(crate) mod maintenance;
pub(crate) mod paths;
pub(crate) mod settings;
pub(crate) mod token;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::FuturesUnordered;
use odoh_dns_service::{Lookup, Upstream};
use odoh_transport::client::{Client, FetchError};
use odoh_wire::{Answer, ErrorCode, Flags, Message, Rcode, TtlBounds};
use parking_lot::RwLock;
use tokio::time::{Instant, sleep_until, timeout, timeout_at};

use crate::config::Privacy;
use crate::servers::endpoint::shared_address;
use error::{AttemptError, KeyError};
use key::{Assurance, Key};
use keys::{KeyFetcher, Need};
use paths::{Attempts, Availability, Path, Paths};

/// The time allowed for one query. Applications give up after 5 s.
const QUERY_TIMEOUT: Duration = Duration::from_millis(4_500);
/// The time allowed for a probe, which needs no recursion but may need a connection and a key.
pub(crate) const PROBE_TIMEOUT: Duration = Duration::from_secs(4);
/// How long a check that a path's relays and target share no address stays valid.
const ADDRESS_CHECK_HOLDS: Duration = Duration::from_secs(10);

/// Sends sealed queries over the allowed paths.
pub(crate) struct ObliviousResolver {
    pub(crate) paths: RwLock<Arc<Paths>>,
    pub(crate) client: Arc<Client>,
    pub(crate) keys: Arc<KeyFetcher>,
    pub(crate) privacy: Privacy,
    pub(crate) ttl: TtlBounds,
}

/// A decrypted reply, with the path and the key that its query used.
pub(crate) struct OpenedReply {
    pub(crate) reply: Message,
    pub(crate) path: Arc<Path>,
    pub(crate) key: Arc<Key>,
}

/// The options of one attempt to send a query.
#[derive(Clone, Copy, Default)]
struct AttemptOptions {
    /// Whether an earlier attempt may be stuck on the shared key fetch, so this one must not join
    /// it.
    is_hedged: bool,
    takes_disputed_key: bool,
}

impl ObliviousResolver {
    pub(crate) fn paths(&self) -> Arc<Paths> {
        self.paths.read().clone()
    }

    /// Sends a query over as many paths as it takes. Returns the last failure if none works.
    pub(crate) async fn ask(&self, query: &Message) -> Result<OpenedReply, AttemptError> {
        let deadline = Instant::now() + QUERY_TIMEOUT;
        let mut attempts = Attempts::new(self.privacy.selection);
        let mut failure = AttemptError::Silent;
        let mut running = FuturesUnordered::new();
        while Instant::now() < deadline {
            if let Some(path) = attempts.start_next(&self.paths()) {
                let options = AttemptOptions {
                    is_hedged: !running.is_empty(),
                    takes_disputed_key: path.is_disputed(),
                };
                running.push(async move { (self.try_path(&path, query, options).await, path) });
            }
            let wake = attempts.next_start.min(deadline);
            match timeout_at(wake, running.next()).await {
                Ok(Some((Ok((reply, key)), path))) => return Ok(OpenedReply { reply, path, key }),
                Ok(Some((Err(error), path))) => {
                    failure = error;
                    if !attempts.survives_failure(&path, &self.paths()) {
                        break;
                    }
                }
                Ok(None) => sleep_until(wake).await,
                Err(_) => {}
            }
        }
        Err(if attempts.has_started() { failure } else { AttemptError::NoPaths })
    }

    /// Asks over one path only, and counts silence against it.
    pub(crate) async fn ask_on_path(
        &self,
        path: &Arc<Path>,
        query: &Message,
    ) -> Result<OpenedReply, AttemptError> {
        let options = AttemptOptions {
            is_hedged: path.availability() != Availability::Up,
            takes_disputed_key: true,
        };
        let outcome = timeout(PROBE_TIMEOUT, self.try_path(path, query, options)).await;
        let (reply, key) =
            outcome.unwrap_or_else(|_| Err(note_failure(path, AttemptError::Silent)))?;
        Ok(OpenedReply { reply, path: path.clone(), key })
    }

    /// Fetches the target's key anew through this path's relay.
    pub(crate) async fn renew_key(&self, path: &Arc<Path>) -> Result<(), AttemptError> {
        self.check_addresses(path).await?;
        keys::key_for(path, Need::Renew, true, &self.keys).await.map(drop)
    }

    async fn try_path(
        &self,
        path: &Arc<Path>,
        query: &Message,
        options: AttemptOptions,
    ) -> Result<(Message, Arc<Key>), AttemptError> {
        let started = Instant::now();
        match self.seal_and_send(path, query, options).await {
            Ok(replied) => {
                // `|`, not `||`: both records must be updated.
                if path.first.health.note_success(started.elapsed())
                    | path.health.note_success(started.elapsed())
                {
                    tracing::info!("{path} works again");
                }
                Ok(replied)
            }
            // This machine's own limit was reached, which says nothing about the path.
            Err(error @ AttemptError::Relay(FetchError::Busy)) => Err(error),
            // A path with a disputed key is not down. It only ranks behind the others.
            Err(error) if path.is_disputed() && error == KeyError::Disputed.into() => Err(error),
            Err(error) => Err(note_failure(path, error)),
        }
    }

    /// A key that the target no longer knows is fetched again, and the query is sent once more.
    async fn seal_and_send(
        &self,
        path: &Arc<Path>,
        query: &Message,
        options: AttemptOptions,
    ) -> Result<(Message, Arc<Key>), AttemptError> {
        self.check_addresses(path).await?;
        let mut need = Need::Any;
        loop {
            let is_retry = matches!(need, Need::Replace(_));
            let key = keys::key_for(path, need, options.is_hedged, &self.keys).await?;
            if key.assurance == Assurance::Disputed && !options.takes_disputed_key {
                return Err(KeyError::Disputed.into());
            }
            let note = |status: &_| self.keys.note(&path.first.relay, status);
            match exchange::exchange(path, &key.config, query, &self.client, note).await {
                Err(AttemptError::KeyRejected) if !is_retry => need = Need::Replace(key),
                outcome => return outcome.map(|reply| (reply, key)),
            }
        }
    }

    /// Fails if a relay and the target resolve to the same address, which suggests one operator.
    async fn check_addresses(&self, path: &Path) -> Result<(), AttemptError> {
        let checked = *path.addresses_checked.lock();
        if self.privacy.allow_same_operator
            || checked.is_some_and(|when| when.elapsed() < ADDRESS_CHECK_HOLDS)
        {
            return Ok(());
        }
        // Only the first check waits for look-ups. They go on in the background for the next.
        let time = if checked.is_some() { Duration::ZERO } else { PROBE_TIMEOUT };
        Box::pin(self.compare_addresses(path, time)).await
    }

    async fn compare_addresses(&self, path: &Path, time: Duration) -> Result<(), AttemptError> {
        let dialer = self.client.dialer();
        let first = dialer.addresses(path.first.relay.party.location.host());
        let others =
            path.further.iter().map(|hop| &hop.relay.party).chain([&path.destination.target.party]);
        let lookups = others.map(|party| timeout(time, dialer.addresses(party.location.host())));
        // Without the first relay's address there is no path to check.
        let (first, found) = tokio::join!(first, join_all(lookups));
        let found = found.into_iter().map(|found| found.ok().and_then(Result::ok));
        let mut found: Vec<_> = found.map(Option::unwrap_or_default).collect();
        let target = found.pop().unwrap_or_default();
        if shared_address(&[first?, found.concat()].concat(), &target).is_some() {
            return Err(AttemptError::SameAddress);
        }
        *path.addresses_checked.lock() = Some(Instant::now());
        Ok(())
    }
}

fn note_failure(path: &Path, error: AttemptError) -> AttemptError {
    let health = if error.blames_first_relay() { &path.first.health } else { &path.health };
    if health.note_failure() {
        tracing::warn!("{path} is down: {error}");
    }
    error
}

/// Adapts the resolver to the DNS service, turning each failure into SERVFAIL.
pub(crate) struct ObliviousUpstream(pub(crate) Arc<ObliviousResolver>);

/// The highest response code that fits in a DNS header. Higher ones concern EDNS on one hop only.
const MAX_HEADER_RCODE: u16 = 15;

impl Upstream for ObliviousUpstream {
    async fn resolve(&self, lookup: &Lookup, _min_ttl_left: u32) -> Answer {
        let servfail =
            |text: String| Answer::error(Rcode::SERVFAIL, ErrorCode::NETWORK_ERROR.because(text));
        match self.0.ask(&exchange::outgoing_query(lookup)).await {
            Ok(OpenedReply { reply, .. })
                if reply.flags.has(Flags::TC) || reply.rcode.0 > MAX_HEADER_RCODE =>
            {
                servfail("the target's reply is truncated, or has an EDNS response code".into())
            }
            Ok(OpenedReply { reply, .. }) => {
                let mut answer = Answer::from_reply(reply);
                answer.clamp_ttls(self.0.ttl);
                answer
            }
            Err(error) => servfail(format!("no oblivious path works: {error}")),
        }
    }
}

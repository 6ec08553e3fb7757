//! Getting a target's key without showing it our address, and checking the key twice.
//!
//! The target alone could give each client its own key, and so tell whose each query is. The relay
//! alone could give us its own key, and read the queries. So a key must be both in the copy that
//! the relay serves to everyone, and in the list that we fetch ourselves through the relay's
//! tunnel.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use futures_util::future::join_all;
use http::StatusCode;
use odoh::{Config, ConfigList, Suite};
use odoh_daemon::{StateDir, StateError};
use odoh_transport::client::{Client, Fetch, TunnelError};
use odoh_transport::server::Response;
use odoh_transport::{Url, max_age};
use parking_lot::Mutex;
use tokio::time::timeout;

use super::tunnel_memory::TunnelMemory;
use crate::config::KeyFetch;
use crate::oblivious::error::{AttemptError, KeyError};
use crate::oblivious::exchange::{self, ProxyStatus, ask_relay, credentials};
use crate::oblivious::key::{Assurance, Key};
use crate::oblivious::paths::Path;
use crate::servers::endpoint::{Position, Relay, Target};

/// Keys of one suite that are looked at in each list. With more, a target could sort its clients
/// into many groups by which key of the copy it lets each one confirm.
const KEYS_PER_SUITE: usize = 3;
const FETCH_TIMEOUT: Duration = Duration::from_secs(4);
/// How long the other relays have to show a tunnel before a key is fetched directly.
const SURVEY_TIMEOUT: Duration = Duration::from_millis(1_500);

pub(crate) struct KeyFetcher {
    mode: KeyFetch,
    client: Arc<Client>,
    tunnels: TunnelMemory,
    relays: Mutex<Vec<Relay>>,
    has_gone_direct: AtomicBool,
}

fn candidates(response: &Response, suite: Suite) -> Result<Vec<Config>, KeyError> {
    if response.status() != StatusCode::OK {
        return Err(KeyError::Status(response.status()));
    }
    let list = ConfigList::decode(response.body()).map_err(|_| KeyError::Unreadable)?;
    let of_suite = list.configs().iter().filter(|config| config.suite() == suite);
    Ok(of_suite.take(KEYS_PER_SUITE).cloned().collect())
}

fn get(url: Url) -> Fetch {
    let mut fetch = Fetch::get(url);
    fetch.timeout = FETCH_TIMEOUT;
    fetch
}

fn key_url(target: &Target) -> Url {
    let path = if target.suite == Suite::default() {
        odoh::WELL_KNOWN_CONFIGS_PATH
    } else {
        odoh::ALL_CONFIGS_PATH
    };
    Url {
        authority: target.party.location.url.authority.clone(),
        path: http::uri::PathAndQuery::from_static(path),
    }
}

impl KeyFetcher {
    pub(crate) fn new(
        mode: KeyFetch,
        client: Arc<Client>,
        state: StateDir,
    ) -> Result<Self, StateError> {
        Ok(Self {
            mode,
            client,
            tunnels: TunnelMemory::new(state)?,
            relays: Mutex::default(),
            has_gone_direct: false.into(),
        })
    }

    pub(crate) fn set_relays(&self, relays: Vec<Relay>) {
        *self.relays.lock() = relays;
    }

    /// Whether some target has been shown our address.
    pub(crate) fn has_gone_direct(&self) -> bool {
        self.has_gone_direct.load(Relaxed)
    }

    pub(crate) fn note(&self, relay: &Relay, status: &ProxyStatus) {
        if status.key_tunnel {
            self.tunnels.add(relay);
        }
    }

    async fn get_from(&self, relay: &Relay, url: Url) -> Result<(Response, bool), AttemptError> {
        let response = ask_relay(relay, get(url), &self.client).await?;
        let status = ProxyStatus::of(&response);
        self.note(relay, &status);
        Ok((response, status.key_tunnel))
    }

    /// Whether the relay offers the tunnel, by a request that names no target.
    pub(crate) async fn offers_tunnel(&self, relay: &Relay) -> Result<bool, AttemptError> {
        Ok(self.get_from(relay, relay.party.location.url.clone()).await?.1)
    }

    pub(super) async fn fetch(&self, path: &Path) -> Result<Key, AttemptError> {
        let relay = &path.first.relay;
        let target = &path.destination.target;
        if self.mode == KeyFetch::Direct {
            return self.fetch_directly(target).await;
        }
        match self.get_from(relay, relay.party.location.relaying(&[], &key_url(target))).await? {
            (copy, true) => self.check_twice(path, &copy).await,
            (_, false)
                if self.mode == KeyFetch::Auto && !self.any_relay_has_tunnel(relay).await =>
            {
                self.fetch_directly(target).await
            }
            (_, false) => Err(KeyError::NoTunnel.into()),
        }
    }

    /// Whether any relay has ever offered the tunnel. If none is known to, the other relays are
    /// asked now, so that the result does not depend on which relay answered first.
    async fn any_relay_has_tunnel(&self, answered: &Relay) -> bool {
        let relays = self.relays.lock().clone();
        let any = || relays.iter().any(|relay| self.tunnels.has(relay));
        if !any() {
            let others = relays.iter().filter(|other| {
                other.position != Position::NeverFirst
                    && other.party.location != answered.party.location
            });
            let _ =
                timeout(SURVEY_TIMEOUT, join_all(others.map(|other| self.offers_tunnel(other))))
                    .await;
        }
        any()
    }

    async fn fetch_directly(&self, target: &Target) -> Result<Key, AttemptError> {
        self.has_gone_direct.store(true, Relaxed);
        tracing::warn!(
            "fetching the key of {} directly: it sees this machine's address, and could give it a key of its own",
            target.party
        );
        let response = self.client.fetch(&get(key_url(target))).await.map_err(KeyError::Direct)?;
        let config =
            candidates(&response, target.suite)?.into_iter().next().ok_or(KeyError::NoSuchSuite)?;
        Ok(Key::new(config, Assurance::Direct, max_age(response.headers())))
    }

    async fn check_twice(&self, path: &Path, copy: &Response) -> Result<Key, AttemptError> {
        let relay = &path.first.relay;
        let target = &path.destination.target;
        match (copy.status(), ProxyStatus::of(copy).error) {
            (StatusCode::UNAUTHORIZED, Some(_)) => return Err(AttemptError::Unauthorized),
            (status, error @ Some(_)) => return Err(AttemptError::Status { status, error }),
            (_, None) => {}
        }
        let mut shared = candidates(copy, target.suite)?;
        let proxy = &relay.party.location.url.authority;
        let headers = credentials(relay, &self.client).await?;
        let response = match self.client.fetch_through(proxy, headers, &get(key_url(target))).await
        {
            Ok(response) => response,
            Err(TunnelError::Proxy(error)) => return Err(error.into()),
            Err(error) => return Err(KeyError::Tunnel(error).into()),
        };
        let authentic = candidates(&response, target.suite)?;
        let own = authentic.first().ok_or(KeyError::NoSuchSuite)?.clone();
        let key = |config, assurance| Key::new(config, assurance, max_age(response.headers()));
        let in_both =
            |shared: &[Config]| shared.iter().find(|config| authentic.contains(config)).cloned();

        if let (None, Some(stale)) = (in_both(&shared), shared.first()) {
            // The copy may merely be old. A 401 for its key makes the relay fetch it again, and a
            // probe gives nothing away even if the key is the relay's own.
            let probed =
                exchange::exchange(path, stale, &exchange::probe(), &self.client, |_| {}).await;
            if probed.is_err_and(|error| error == AttemptError::KeyRejected) {
                let (copy, _) = self
                    .get_from(relay, relay.party.location.relaying(&[], &key_url(target)))
                    .await?;
                shared = candidates(&copy, target.suite)?;
            }
        }
        if let Some(config) = in_both(&shared) {
            return Ok(key(config, Assurance::Confirmed));
        }
        tracing::warn!("{path}: {}", KeyError::Disputed);
        if self.mode == KeyFetch::Relay {
            Err(KeyError::Disputed.into())
        } else {
            Ok(key(own, Assurance::Disputed))
        }
    }
}

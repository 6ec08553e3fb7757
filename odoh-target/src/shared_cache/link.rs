//! One connection to a Redis or Valkey server, with or without TLS.
//!
//! The redis crate speaks the protocol, over a stream that is opened here. Its own clients for TLS,
//! Sentinel and Cluster open their own sockets, to which no [`ReadLimit`] could be applied.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use odoh_formats::Host;
use odoh_transport::Authority;
use odoh_transport::client::{Dialer, FetchError, TlsStream};
use odoh_transport::tls::ClientTls;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Cmd, FromRedisValue, RedisConnectionInfo, RedisError};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::Notify;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::ClientConfig;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_util::task::AbortOnDropHandle;

use super::read_limit::ReadLimit;

/// The time-out for connecting and for writing. It can be long, as no query waits for either.
pub(super) const BACKGROUND_TIMEOUT: Duration = Duration::from_secs(2);
/// The failed look-ups in a row after which a link is given up, so that queries stop waiting for a
/// dead server. A few failures are tolerated, as the time-out is very short.
const MAX_FAILURES_IN_A_ROW: u32 = 8;

/// Why a server cannot be used.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error(transparent)]
    Dial(#[from] FetchError),
    #[error("the TLS handshake failed: {0}")]
    Tls(io::Error),
    #[error("no reply in time")]
    Timeout,
    #[error(transparent)]
    Redis(#[from] RedisError),
    #[error("the sentinel knows no primary by that name")]
    UnknownPrimary,
    #[error("the sentinel has named a server that is not a primary")]
    NotPrimary,
    #[error("the cluster has named no usable primary")]
    NoShards,
    #[error("it is not connected")]
    Disconnected,
}

/// Opens links, with the operator's settings.
pub(super) struct Connector {
    dialer: Dialer,
    tls: Option<TlsConnector>,
    /// The host in the configured URL.
    url_host: Host,
    /// The login for the servers that hold the data.
    login: RedisConnectionInfo,
    /// Is notified when a link can no longer be used, or should be replaced.
    pub(super) trouble: Arc<Notify>,
}

/// An open connection, which closes on drop.
pub(super) struct Link {
    pub(super) server: Authority,
    connection: MultiplexedConnection,
    read_limit: ReadLimit,
    /// The task that reads and writes. It ends when the server closes the connection.
    _driver: AbortOnDropHandle<()>,
    health: Arc<Health>,
}

struct Health {
    /// The look-ups that have failed in a row.
    failures: AtomicU32,
    is_dead: AtomicBool,
    /// Whether the link should be replaced, though look-ups may use it until then.
    is_retired: AtomicBool,
    trouble: Arc<Notify>,
}

impl Health {
    fn raise(&self, flag: &AtomicBool) {
        if !flag.swap(true, Relaxed) {
            self.trouble.notify_one();
        }
    }
}

impl Connector {
    pub(super) fn new(
        dialer: Dialer,
        tls: Option<ClientTls>,
        url_host: Host,
        login: RedisConnectionInfo,
    ) -> Self {
        let tls = tls.map(|tls| {
            let mut config = ClientConfig::clone(&tls.config());
            config.alpn_protocols.clear();
            Arc::new(config).into()
        });
        Self { dialer, tls, url_host, login, trouble: Arc::default() }
    }

    /// Opens a link to a server that holds data, and checks that it answers.
    pub(super) async fn connect(&self, server: &Authority) -> Result<Link, StoreError> {
        self.connect_as(server, &self.login).await
    }

    /// Opens a link as [`connect`](Self::connect) does, with another `login`.
    pub(super) async fn connect_as(
        &self,
        server: &Authority,
        login: &RedisConnectionInfo,
    ) -> Result<Link, StoreError> {
        let connecting = async {
            match &self.tls {
                None => self.start(server, login, self.dialer.dial(server).await?.0).await,
                Some(tls) => self.start(server, login, self.secure(tls, server).await?).await,
            }
        };
        timeout(BACKGROUND_TIMEOUT, connecting).await.unwrap_or(Err(StoreError::Timeout))
    }

    /// Opens a TLS session. Managed clusters announce their nodes by address, under a certificate
    /// for the name in the URL, so that name is accepted too.
    async fn secure(
        &self,
        tls: &TlsConnector,
        server: &Authority,
    ) -> Result<TlsStream, StoreError> {
        let handshake = async |host: &Host| {
            let name = match host {
                Host::Address(address) => ServerName::from(*address),
                Host::Name(name) => {
                    ServerName::try_from(name.to_string()).map_err(|_| FetchError::Lookup)?
                }
            };
            let (stream, _) = self.dialer.dial(server).await?;
            tls.connect(name, stream).await.map_err(StoreError::Tls)
        };
        match (handshake(&server.host).await, &server.host, &self.url_host) {
            (Err(StoreError::Tls(_)), Host::Address(_), Host::Name(_)) => {
                handshake(&self.url_host).await
            }
            (outcome, ..) => outcome,
        }
    }

    async fn start(
        &self,
        server: &Authority,
        login: &RedisConnectionInfo,
        stream: impl AsyncRead + AsyncWrite + Send + 'static,
    ) -> Result<Link, StoreError> {
        let read_limit = ReadLimit::default();
        let (reader, writer) = tokio::io::split(stream);
        let stream = tokio::io::join(read_limit.wrap(reader), writer);
        let config = AsyncConnectionConfig::new().set_response_timeout(Some(BACKGROUND_TIMEOUT));
        let (connection, driver) =
            MultiplexedConnection::new_with_config(login, stream, config).await?;
        let health = Arc::new(Health {
            failures: 0.into(),
            is_dead: false.into(),
            is_retired: false.into(),
            trouble: self.trouble.clone(),
        });
        let at_end = health.clone();
        let _driver = AbortOnDropHandle::new(tokio::spawn(async move {
            driver.await;
            at_end.raise(&at_end.is_dead);
        }));
        let link = Link { server: server.clone(), connection, read_limit, _driver, health };
        link.ping().await?;
        Ok(link)
    }
}

impl Link {
    /// Sends a command, and waits for [`BACKGROUND_TIMEOUT`] at most.
    pub(super) async fn send<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, RedisError> {
        let reply = command.query_async(&mut self.connection.clone()).await;
        // An error from the server is a complete reply too.
        if !reply.as_ref().is_err_and(RedisError::is_io_error) {
            self.read_limit.reset();
        }
        reply
    }

    pub(super) async fn ping(&self) -> Result<(), RedisError> {
        self.send(&redis::cmd("PING")).await
    }

    /// Reads a key within `limit`. Too many failures in a row end the link's use.
    pub(super) async fn get(
        &self,
        key: &str,
        limit: Duration,
    ) -> Result<Option<Vec<u8>>, StoreError> {
        let failures = &self.health.failures;
        // A failure counts only if the count has not moved since the look-up began. So all the
        // look-ups that one stall delays count as one failure.
        let before = failures.load(Relaxed);
        let reply = match timeout(limit, self.send(&Cmd::get(key))).await {
            Ok(reply) => reply.map_err(StoreError::from),
            Err(_) => Err(StoreError::Timeout),
        };
        let after = before.saturating_add(1);
        if reply.is_ok() {
            failures.store(0, Relaxed);
        } else if failures.compare_exchange(before, after, Relaxed, Relaxed).is_ok()
            && after >= MAX_FAILURES_IN_A_ROW
        {
            self.give_up();
        }
        reply
    }

    /// Ends the link's use at once.
    pub(super) fn give_up(&self) {
        self.health.raise(&self.health.is_dead);
    }

    /// Asks for the link to be replaced. It serves look-ups until then.
    pub(super) fn retire(&self) {
        self.health.raise(&self.health.is_retired);
    }

    pub(super) fn is_usable(&self) -> bool {
        !self.health.is_dead.load(Relaxed)
    }

    pub(super) fn is_worth_keeping(&self) -> bool {
        self.is_usable() && !self.health.is_retired.load(Relaxed)
    }
}

//! The `[shared_cache]` section.

use std::path::{Path, PathBuf};
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use odoh_daemon::sections::Outbound;
use odoh_daemon::{ConfigError, ConfigFile};
use odoh_formats::Period;
use odoh_transport::Authority;
use redis::{ConnectionAddr, IntoConnectionInfo, RedisConnectionInfo};
use serde::Deserialize;

use super::link::Connector;
use super::seal::SettingsDigest;
use super::store::Store;
use super::topology::{Layout, Topology};

/// The default wait for a look-up: ample within one network, and short compared with a recursion.
const DEFAULT_TIMEOUT: Duration = Duration::from_millis(3);
/// The longest `shared_cache.timeout`. With a longer one, a slow store would cost more than it
/// saves.
const MAX_TIMEOUT: Duration = Duration::from_millis(500);

/// The `[shared_cache]` section as written.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct SharedCacheSection {
    /// The store, or one of its sentinels, or one node of its cluster.
    url: String,
    /// Further sentinels or nodes, for when the first is down.
    #[serde(default)]
    other_urls: Vec<String>,
    password_file: Option<PathBuf>,
    timeout: Option<Period>,
    #[serde(default)]
    cluster: bool,
    /// The name under which the sentinels know the primary.
    sentinel_name: Option<String>,
    sentinel_password_file: Option<PathBuf>,
}

/// The checked form of the `[shared_cache]` section. Its store is not yet connected.
pub(crate) struct SharedCacheSettings {
    pub(super) store: Store,
    pub(super) settings_digest: SettingsDigest,
}

/// What a `redis://` or `rediss://` URL says.
struct StoreUrl {
    server: Authority,
    has_tls: bool,
    login: RedisConnectionInfo,
}

impl StoreUrl {
    fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.trim().split_once("://")?;
        let has_tls = match &*scheme.to_ascii_lowercase() {
            "redis" | "valkey" => false,
            "rediss" | "valkeys" => true,
            _ => return None,
        };
        // Other programs take `#insecure` to turn verification off, which is not offered here.
        if has_tls && rest.contains('#') {
            return None;
        }
        // The crate parses `rediss` only if it is built to do the TLS itself.
        let info = format!("redis://{rest}").into_connection_info().ok()?;
        let ConnectionAddr::Tcp(host, port) = info.addr() else { return None };
        let server = Authority { host: host.parse().ok()?, port: *port };
        Some(Self { server, has_tls, login: info.redis_settings().clone() })
    }
}

impl SharedCacheSection {
    /// Checks the section. `provenance` describes every setting that the resolver's answers depend
    /// on.
    pub(crate) fn load(
        &self,
        file: &ConfigFile,
        outbound: &Outbound,
        provenance: &str,
    ) -> Result<SharedCacheSettings, ConfigError> {
        let invalid =
            |key: &str, problem: &str| file.invalid(&format!("shared_cache.{key}"), problem);
        // The URL is not quoted, as it may hold a password.
        let url = StoreUrl::parse(&self.url).ok_or_else(|| {
            invalid(
                "url",
                "expected a URL such as \"redis://cache.internal:6379\", or \"rediss://\" for TLS",
            )
        })?;
        let mut seeds = vec![url.server.clone()];
        for other in &self.other_urls {
            let other = StoreUrl::parse(other).filter(|other| other.has_tls == url.has_tls);
            let problem = "expected URLs with the same scheme as shared_cache.url";
            seeds.push(other.ok_or_else(|| invalid("other_urls", problem))?.server);
        }
        let layout = match (&self.sentinel_name, self.cluster) {
            (Some(_), true) => {
                return Err(invalid("cluster", "expected either this or sentinel_name, not both"));
            }
            (None, _) if self.sentinel_password_file.is_some() => {
                return Err(invalid("sentinel_password_file", "expected sentinel_name too"));
            }
            (None, false) if seeds.len() > 1 => {
                return Err(invalid("other_urls", "expected sentinel_name or cluster = true too"));
            }
            (None, true) if url.login.db() != 0 => {
                return Err(invalid(
                    "url",
                    "expected no database number, as a cluster has only one",
                ));
            }
            (None, false) => Layout::Single,
            (None, true) => Layout::Cluster,
            (Some(name), false) => {
                let password = self.sentinel_password_file.as_deref();
                let login =
                    with_password(Default::default(), file, "sentinel_password_file", password)?;
                Layout::Sentinel { name: name.trim().into(), login }
            }
        };
        let timeout = self.timeout.map_or(DEFAULT_TIMEOUT, |period| period.0);
        if timeout.is_zero() || timeout > MAX_TIMEOUT {
            return Err(invalid("timeout", &format!("expected a time of up to {MAX_TIMEOUT:?}")));
        }
        let login = with_password(url.login, file, "password_file", self.password_file.as_deref())?;
        let tls = url.has_tls.then(|| outbound.tls(file)).transpose()?;
        let connector = Connector::new(outbound.dialer(), tls, url.server.host, login);
        let mut settings_digest = SettingsDigest::default();
        settings_digest.copy_from_slice(digest(&SHA256, provenance.as_bytes()).as_ref());
        let store = Store::new(Topology { seeds, layout }, connector, timeout);
        Ok(SharedCacheSettings { store, settings_digest })
    }
}

/// Adds the password in the file at `path`, which `key` names, to `login`.
fn with_password(
    login: RedisConnectionInfo,
    file: &ConfigFile,
    key: &str,
    path: Option<&Path>,
) -> Result<RedisConnectionInfo, ConfigError> {
    let Some(path) = path else { return Ok(login) };
    let parse = |text: &str| match text.trim() {
        "" => Err("expected a password"),
        password => Ok(password.to_owned()),
    };
    Ok(login.set_password(file.load(&format!("shared_cache.{key}"), path, parse)?))
}

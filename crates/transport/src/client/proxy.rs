//! A SOCKS5 or HTTP proxy, such as Tor: its URL and its handshake.
//! The proxy resolves the server's name.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;
use data_encoding::{BASE64, HEXLOWER};
use http::header::{HOST, PROXY_AUTHORIZATION};
use http::{Request, StatusCode};
use http_body_util::Empty;
use hyper::client::conn::http1;
use hyper_util::rt::TokioIo;
use odoh_formats::Host;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use tokio::net::TcpStream;
use tokio_socks::TargetAddr;
use tokio_socks::tcp::Socks5Stream;

use super::error::ProxyError;
use super::fetch::MAX_HEADER_BYTES;
use crate::url::Authority;

/// The longest user name or password that SOCKS5 can carry (RFC 1929 §2).
const MAX_CREDENTIAL_BYTES: usize = 255;

/// A proxy, parsed from `socks5://[USER:PASSWORD@]HOST:PORT` or the same with `http://`.
///
/// `Display` and `Debug` leave the credentials out.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Proxy {
    protocol: Protocol,
    pub(super) authority: Authority,
    pub(super) credentials: Option<Credentials>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Protocol {
    Socks5,
    Http,
}

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Credentials {
    user: String,
    password: String,
}

/// Why text is not a [`Proxy`]. The message quotes none of the text, which may hold a password.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum InvalidProxy {
    /// The scheme is missing or unknown.
    #[error("expected a URL that starts with socks5:// or http://")]
    Scheme,
    /// The host is malformed, the port is missing, or something follows them.
    #[error("expected the proxy's host and port, as in socks5://127.0.0.1:9050")]
    Authority,
    /// The part before `@` is malformed.
    #[error("expected USER:PASSWORD before the @, each of 1 to {MAX_CREDENTIAL_BYTES} bytes")]
    Credentials,
}

impl FromStr for Proxy {
    type Err = InvalidProxy;

    fn from_str(text: &str) -> Result<Self, InvalidProxy> {
        let (scheme, rest) = text.trim().split_once("://").ok_or(InvalidProxy::Scheme)?;
        let protocol = match scheme.to_ascii_lowercase().as_str() {
            // curl spells it `socks5h` when the proxy resolves names, as it always does here.
            "socks5" | "socks5h" => Protocol::Socks5,
            "http" => Protocol::Http,
            _ => return Err(InvalidProxy::Scheme),
        };
        let (credentials, host_and_port) = match rest.rsplit_once('@') {
            Some((text, rest)) => {
                (Some(Credentials::parse(text).ok_or(InvalidProxy::Credentials)?), rest)
            }
            None => (None, rest),
        };
        let host_and_port = host_and_port.strip_suffix('/').unwrap_or(host_and_port);
        let authority: Authority = host_and_port.parse().map_err(|_| InvalidProxy::Authority)?;
        // Proxies have no usual port, so the default of `Authority` must not apply.
        if !host_and_port.ends_with(&format!(":{}", authority.port)) {
            return Err(InvalidProxy::Authority);
        }
        Ok(Self { protocol, authority, credentials })
    }
}

impl TryFrom<String> for Proxy {
    type Error = InvalidProxy;

    fn try_from(text: String) -> Result<Self, InvalidProxy> {
        text.parse()
    }
}

impl fmt::Display for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = match self.protocol {
            Protocol::Socks5 => "socks5",
            Protocol::Http => "http",
        };
        write!(f, "{scheme}://{}:{}", self.authority.host, self.authority.port)
    }
}

impl fmt::Debug for Proxy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Credentials {
    fn parse(text: &str) -> Option<Self> {
        let decode = |part| {
            let decoded = percent_decode_str(part).decode_utf8().ok()?;
            (1..=MAX_CREDENTIAL_BYTES).contains(&decoded.len()).then(|| decoded.into_owned())
        };
        let (user, password) = text.split_once(':')?;
        Some(Self { user: decode(user)?, password: decode(password)? })
    }

    pub(super) fn random() -> Self {
        let word = || HEXLOWER.encode(&rand::random::<[u8; 16]>());
        Self { user: word(), password: word() }
    }
}

impl Proxy {
    /// Returns the proxy's own host.
    pub fn host(&self) -> &Host {
        &self.authority.host
    }

    /// Returns whether the proxy's host is a loopback address or `localhost`.
    pub fn is_on_this_machine(&self) -> bool {
        match self.host() {
            Host::Address(address) => address.is_loopback(),
            Host::Name(name) => &**name == "localhost",
        }
    }

    /// Has the proxy at the other end of `stream` connect it to `server`.
    pub(super) async fn connect(
        &self,
        stream: TcpStream,
        server: &Authority,
        credentials: Option<&Credentials>,
    ) -> Result<TcpStream, ProxyError> {
        match self.protocol {
            Protocol::Socks5 => socks_connect(stream, server, credentials).await,
            Protocol::Http => http_connect(stream, server, credentials).await,
        }
    }
}

async fn socks_connect(
    stream: TcpStream,
    server: &Authority,
    credentials: Option<&Credentials>,
) -> Result<TcpStream, ProxyError> {
    use tokio_socks::Error;
    let destination = match &server.host {
        Host::Name(name) => TargetAddr::Domain(name.to_string().into(), server.port),
        Host::Address(address) => TargetAddr::Ip((*address, server.port).into()),
    };
    let connected = match credentials {
        Some(Credentials { user, password }) => {
            Socks5Stream::connect_with_password_and_socket(stream, destination, user, password)
                .await
        }
        None => Socks5Stream::connect_with_socket(stream, destination).await,
    };
    connected.map(Socks5Stream::into_inner).map_err(|error| match error {
        Error::Io(_) | Error::InvalidResponseVersion => ProxyError::Protocol,
        Error::PasswordAuthFailure(_)
        | Error::NoAcceptableAuthMethods
        | Error::AuthorizationRequired => ProxyError::Credentials,
        _ => ProxyError::NoConnection,
    })
}

async fn http_connect(
    stream: TcpStream,
    server: &Authority,
    credentials: Option<&Credentials>,
) -> Result<TcpStream, ProxyError> {
    let destination = format!("{}:{}", server.host, server.port);
    let mut request = Request::connect(&destination).header(HOST, &destination);
    if let Some(Credentials { user, password }) = credentials {
        let basic = BASE64.encode(format!("{user}:{password}").as_bytes());
        request = request.header(PROXY_AUTHORIZATION, format!("Basic {basic}"));
    }
    let request = request.body(Empty::<Bytes>::new()).map_err(|_| ProxyError::Protocol)?;
    let (mut sender, driver) = http1::Builder::new()
        .max_buf_size(MAX_HEADER_BYTES as usize)
        .handshake(TokioIo::new(stream))
        .await
        .map_err(|_| ProxyError::Protocol)?;
    tokio::spawn(driver.with_upgrades());
    let response = sender.send_request(request).await.map_err(|_| ProxyError::Protocol)?;
    match response.status() {
        StatusCode::PROXY_AUTHENTICATION_REQUIRED => return Err(ProxyError::Credentials),
        status if !status.is_success() => return Err(ProxyError::NoConnection),
        _ => {}
    }
    let upgraded = hyper::upgrade::on(response).await.map_err(|_| ProxyError::Protocol)?;
    // The client speaks first in every protocol that follows, so no bytes can have been read ahead.
    match upgraded.downcast::<TokioIo<TcpStream>>() {
        Ok(parts) if parts.read_buf.is_empty() => Ok(parts.io.into_inner()),
        _ => Err(ProxyError::Protocol),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proxy_is_shown_without_its_password() {
        for (text, shown) in [
            ("socks5://127.0.0.1:9050", "socks5://127.0.0.1:9050"),
            (" SOCKS5H://[::1]:9050/ ", "socks5://[::1]:9050"),
            ("http://me:p%40ss@proxy.example:443", "http://proxy.example:443"),
        ] {
            assert_eq!(format!("{:?}", text.parse::<Proxy>().unwrap()), shown);
        }
        let proxy: Proxy = "http://me:p%40ss@proxy.example:443".parse().unwrap();
        assert_eq!(proxy.credentials.unwrap().password, "p@ss");
    }

    #[test]
    fn each_mistake_is_named() {
        for (text, error) in [
            ("127.0.0.1:9050", InvalidProxy::Scheme),
            ("socks4://127.0.0.1:9050", InvalidProxy::Scheme),
            ("socks5://127.0.0.1", InvalidProxy::Authority),
            ("http://proxy.example:8080/proxy.pac", InvalidProxy::Authority),
            ("socks5://me@127.0.0.1:9050", InvalidProxy::Credentials),
        ] {
            assert_eq!(text.parse::<Proxy>(), Err(error), "{text}");
        }
    }
}

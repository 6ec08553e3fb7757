//! Tests the relay over real TLS, between the test's own client and scripted targets.

#![cfg(test)]

mod access;
mod binary;
mod chains;
mod fairness;
mod forwarding;
mod guards;
mod keys;
mod limits;
mod operation;
mod pages;
mod sources;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::StatusCode;
use odoh_daemon::{ConfigFile, Running};
use odoh_relay::Relay;
use odoh_testnet::{AllOnLoopback, Respond, Site};
use odoh_transport::client::{Client, Fetch, Lookup};
use odoh_transport::server::{Request, Response, response};

/// A well-framed ODoH query with a key ID of one byte. The relay never decrypts it.
const QUERY: &[u8] = b"\x01\0\x01k\0\x06sealed";

/// The requests that a target has received, each with the address that it came from.
type RequestLog = Arc<Mutex<Vec<(Request, SocketAddr)>>>;

/// A folder with a test CA and certificates, and an HTTPS client that trusts them.
struct Fixture {
    site: Site,
    client: Client,
}

/// A relay that runs in the test's process.
struct RunningRelay {
    authority: String,
    address: SocketAddr,
    running: Running,
}

fn sealed_reply() -> Response {
    reply_of(5)
}

/// Returns a well-framed ODoH response with `bytes` of ciphertext.
fn reply_of(bytes: u16) -> Response {
    let body = [&b"\x02\0\x01n"[..], &bytes.to_be_bytes(), &vec![b'r'; bytes.into()]].concat();
    response(StatusCode::OK, Some(odoh::MEDIA_TYPE), body.into())
}

fn port_of(authority: &str) -> &str {
    authority.rsplit(':').next().unwrap()
}

/// Returns the status and the `Proxy-Status` parameter that explains it, such as
/// `403 error=http_request_denied`.
fn outcome(response: &Response) -> String {
    let proxy_status = response.headers()["proxy-status"].to_str().unwrap();
    let detail = proxy_status
        .strip_prefix("odoh-relay; ")
        .and_then(|rest| rest.strip_suffix("; key-tunnel"));
    let detail = detail.unwrap_or_else(|| panic!("{proxy_status}")).split(';').next().unwrap();
    format!("{} {detail}", response.status().as_u16())
}

/// Returns the configuration that lets a relay reach each `HOST:PORT` on loopback.
fn allowing(hosts: &[&str]) -> String {
    let ports: Vec<_> = hosts.iter().map(|host| port_of(host)).collect();
    format!("targets.private_networks = ['127.0.0.1']\ntargets.ports = [{}]\n", ports.join(","))
}

impl Fixture {
    fn new() -> Self {
        let site = Site::new(&["relay.example"]);
        Self { client: site.client(), site }
    }

    /// Starts a target that answers with `respond`. Returns its `HOST:PORT` and its request log.
    fn target(
        &self,
        respond: impl Fn(&Request) -> Response + Send + Sync + 'static,
    ) -> (String, RequestLog) {
        let seen = RequestLog::default();
        let record = seen.clone();
        let handler = Respond(move |request, peer| {
            let response = respond(&request);
            record.lock().unwrap().push((request, peer));
            async { response }
        });
        (self.site.serve("target.example", handler), seen)
    }

    /// Returns a minimal relay configuration, followed by `extra`.
    fn config(&self, extra: &str) -> String {
        format!(
            "state_dir = 'state'\nlisten.https = ['127.0.0.1:0']\noutbound.ca_files = ['ca.pem']\n\
             tls = {{ cert = 'relay.example.pem', key = 'relay.example.key' }}\n{extra}"
        )
    }

    /// Starts a relay for which every host name resolves to loopback.
    fn relay(&self, extra: &str) -> RunningRelay {
        self.relay_with(extra, Arc::new(AllOnLoopback))
    }

    fn relay_with(&self, extra: &str, lookup: Arc<dyn Lookup>) -> RunningRelay {
        let file = ConfigFile::new(&self.site.path("relay.toml"), &self.config(extra));
        let running = Relay::load(&file).unwrap().start(lookup).unwrap();
        let address = running.listeners.https[0];
        RunningRelay { authority: format!("relay.example:{}", address.port()), address, running }
    }

    async fn send(&self, fetch: &Fetch) -> Response {
        self.client.fetch(fetch).await.unwrap()
    }

    /// Posts a query for `target`, and returns the [`outcome`].
    async fn ask(&self, relay: &RunningRelay, target: &str) -> String {
        outcome(&self.send(&relay.post(&proxy_uri(target))).await)
    }
}

/// Returns the URL path and query that ask a relay to forward to `target`.
fn proxy_uri(target: &str) -> String {
    format!("/proxy?targethost={target}&targetpath=/dns-query")
}

impl RunningRelay {
    fn url(&self, path: &str) -> odoh_transport::Url {
        format!("https://{}{path}", self.authority).parse().unwrap()
    }

    fn post(&self, path: &str) -> Fetch {
        Fetch::post(self.url(path), odoh::MEDIA_TYPE, Bytes::from_static(QUERY))
    }
}

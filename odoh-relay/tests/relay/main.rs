//! The relay over real TLS, between a test's client and scripted targets.

#![cfg(test)]

mod access;
mod binary;
mod chains;
mod forwarding;
mod guards;
mod keys;
mod limits;
mod operation;

use std::net::SocketAddr;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use http::StatusCode;
use odoh_daemon::{ConfigFile, Running};
use odoh_relay::Relay;
use odoh_testnet::{AllOnLoopback, Respond, Site};
use odoh_transport::client::{Client, Fetch, Lookup};
use odoh_transport::server::{Request, Response, response};

/// Well framed, for a key ID of one byte.
const QUERY: &[u8] = b"\x01\0\x01k\0\x06sealed";

/// Each request that a target got, and from where.
type Seen = Arc<Mutex<Vec<(Request, SocketAddr)>>>;

struct Rig {
    site: Site,
    client: Client,
}

struct Started {
    authority: String,
    address: SocketAddr,
    running: Running,
}

fn sealed_reply() -> Response {
    response(StatusCode::OK, Some(odoh::MEDIA_TYPE), Bytes::from_static(b"reply"))
}

fn port_of(authority: &str) -> &str {
    authority.rsplit(':').next().unwrap()
}

/// The status, and the `Proxy-Status` parameter that explains it.
fn outcome(response: &Response) -> String {
    let proxy_status = response.headers()["proxy-status"].to_str().unwrap();
    let detail = proxy_status
        .strip_prefix("odoh-relay; ")
        .and_then(|rest| rest.strip_suffix("; key-tunnel"));
    format!("{} {}", response.status().as_u16(), detail.unwrap_or_else(|| panic!("{proxy_status}")))
}

/// Lets the relay reach these `HOST:PORT`s on loopback.
fn reaching(hosts: &[&str]) -> String {
    let ports: Vec<_> = hosts.iter().map(|host| port_of(host)).collect();
    format!("targets.private_networks = ['127.0.0.1']\ntargets.ports = [{}]\n", ports.join(","))
}

impl Rig {
    fn new() -> Self {
        let site = Site::new(&["relay.example"]);
        Self { client: site.client(), site }
    }

    fn target(
        &self,
        respond: impl Fn(&Request) -> Response + Send + Sync + 'static,
    ) -> (String, Seen) {
        let seen = Seen::default();
        let record = seen.clone();
        let handler = Respond(move |request, peer| {
            let response = respond(&request);
            record.lock().unwrap().push((request, peer));
            async { response }
        });
        (self.site.serve("target.example", handler), seen)
    }

    fn config(&self, extra: &str) -> String {
        format!(
            "state_dir = 'state'\nlisten.https = ['127.0.0.1:0']\noutbound.ca_files = ['ca.pem']\n\
             tls = {{ cert = 'relay.example.pem', key = 'relay.example.key' }}\n{extra}"
        )
    }

    fn relay(&self, extra: &str) -> Started {
        self.relay_with(extra, Arc::new(AllOnLoopback))
    }

    fn relay_with(&self, extra: &str, lookup: Arc<dyn Lookup>) -> Started {
        let file = ConfigFile::new(&self.site.path("relay.toml"), &self.config(extra));
        let running = Relay::load(&file).unwrap().start(lookup).unwrap();
        let address = running.listeners.https[0];
        Started { authority: format!("relay.example:{}", address.port()), address, running }
    }

    async fn send(&self, fetch: &Fetch) -> Response {
        self.client.fetch(fetch).await.unwrap()
    }

    /// Posts a query for `target`, and gives the outcome.
    async fn ask(&self, relay: &Started, target: &str) -> String {
        outcome(&self.send(&relay.post(&to(target))).await)
    }
}

fn to(target: &str) -> String {
    format!("/proxy?targethost={target}&targetpath=/dns-query")
}

impl Started {
    fn url(&self, path: &str) -> odoh_transport::Url {
        format!("https://{}{path}", self.authority).parse().unwrap()
    }

    fn post(&self, path: &str) -> Fetch {
        Fetch::post(self.url(path), odoh::MEDIA_TYPE, Bytes::from_static(QUERY))
    }
}

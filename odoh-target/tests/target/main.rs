//! Tests of the `odoh-target` program, which resolves a signed zone that is served on loopback.

#![cfg(test)]

mod access;
mod cache;
mod commands;
mod keys;
mod next_hops;
mod oblivious;
mod overload;
mod transports;

use std::net::SocketAddr;
use std::path::PathBuf;

use odoh::{Config, ConfigList, Padding, Plaintext, SealedReply};
use odoh_resolver::{Protocol, Sockets, Transport};
use odoh_testnet::{
    Denial, Internet, Loopback, Process, Site, Zone, eventually, plain_http, question,
};
use odoh_transport::client::Fetch;
use odoh_transport::server::Response;
use odoh_wire::{Edns, Flags, Message};

const PROGRAM: &str = env!("CARGO_BIN_EXE_odoh-target");

/// A list of listeners with one free port on loopback, in TOML.
const ANY_PORT: &str = r#"["127.0.0.1:0"]"#;

/// A target's folder and configuration, and the name servers of the zone `a.example`.
struct Fixture {
    site: Site,
    config: PathBuf,
    /// The part of the configuration that all tests share.
    common: String,
    servers: Option<Loopback>,
}

/// A target's process, and the addresses that it listens on.
struct RunningTarget<'a> {
    site: &'a Site,
    process: Process,
    dns: SocketAddr,
    dot: SocketAddr,
    doq: SocketAddr,
    admin: SocketAddr,
    base_url: String,
}

impl Fixture {
    fn new() -> Self {
        Self::with("")
    }

    fn with(extra: &str) -> Self {
        let site = Site::new(&["target.example"]);
        let internet = Internet::new();
        let content = "www A 192.0.2.1\nbad A 192.0.2.2\ncloaked CNAME ads\nads A 192.0.2.3\nbrief 1 A 192.0.2.4";
        let numbered: String = (0..30).map(|n| format!("\nn{n} 3000 A 192.0.2.5")).collect();
        let server = internet.add(
            Zone::new("a.example", &(content.to_owned() + &numbered))
                .signed(Denial::NSEC3)
                .with_bad_signature("bad.a.example"),
        );
        let servers = Loopback::start(&internet).unwrap();
        site.write("anchor", internet.anchor("a.example")[0].to_string());
        site.write("blocked", "0.0.0.0 ads.a.example");
        // The resolver refuses to query a root server on loopback, so nothing leaves the machine.
        site.write("hints", "root. A 127.0.0.1");
        let common = format!(
            r#"state_dir = "state"
            listen = {{ https = {ANY_PORT}, dns = {ANY_PORT}, dot = {ANY_PORT}, doq = {ANY_PORT}, admin = {ANY_PORT} }}
            tls = {{ cert = "target.example.pem", key = "target.example.key" }}
            filter.block = ["blocked"]
            [resolver]
            root_hints = "hints"
            trust_anchors = ["anchor"]
            stub_zones = [{{ name = "a.example", servers = ["{}"] }}]"#,
            servers.socket_of(server)
        );
        let fixture =
            Self { config: site.path("target.toml"), site, common, servers: Some(servers) };
        fixture.configure(extra);
        fixture
    }

    /// Rewrites the configuration file, with `extra` before the common part.
    fn configure(&self, extra: &str) {
        self.site.write("target.toml", format!("{extra}\n{}", self.common));
    }

    fn start(&self) -> RunningTarget<'_> {
        let mut process = Process::start(PROGRAM, &self.config);
        let [dns, https, dot, doq, admin] =
            ["DNS", "HTTPS", "DoT", "DoQ", "admin"].map(|kind| process.listener(kind));
        let base_url = format!("https://target.example:{}", https.port());
        RunningTarget { site: &self.site, process, dns, dot, doq, admin, base_url }
    }

    /// Runs a subcommand, and returns its exit code and output.
    fn run(&self, arguments: &[&str]) -> (i32, String) {
        Process::run(PROGRAM, &self.config, arguments)
    }
}

fn query(asked: &str) -> Message {
    Message::query(0xcafe, Flags::RD | Flags::AD, question(asked), Some(Edns::new(false)))
}

impl RunningTarget<'_> {
    fn request(&self, path: &str) -> Fetch {
        Fetch::get(format!("{}{path}", self.base_url).parse().unwrap())
    }

    async fn send(&self, fetch: Fetch) -> Response {
        self.site.client().fetch(&fetch).await.unwrap()
    }

    async fn get(&self, path: &str) -> Response {
        self.send(self.request(path)).await
    }

    async fn plain(&self, asked: &str) -> Message {
        Sockets::default().exchange(self.dns, Protocol::Udp, &query(asked)).await.unwrap()
    }

    /// Returns the HTTP status of a query that is sealed to `key`.
    async fn status_for(&self, key: &Config) -> u16 {
        let query = Plaintext::new(&query("www.a.example").encode(512), Padding::QUERY).unwrap();
        self.post(odoh::MEDIA_TYPE, key.seal(query, &mut rand::rng()).unwrap().0)
            .await
            .status()
            .into()
    }

    /// Returns the value of one sample, and checks that no metric contains a queried name.
    fn metric(&self, sample: &str) -> f64 {
        let (_, text) = plain_http(self.admin, "GET /metrics", &[], "");
        assert!(!text.contains("example"), "{text}");
        let value = text.lines().find_map(|line| line.strip_prefix(sample)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {sample} in {text}")).parse().unwrap()
    }

    /// Stops the target, and returns its whole log.
    fn stop(mut self) -> String {
        self.process.signal("TERM");
        let (code, log) = self.process.finish();
        assert_eq!(code, Some(0), "{log}");
        log
    }

    fn reload(&mut self) {
        self.process.signal("HUP");
        self.process.wait_for("reloaded");
    }

    async fn post(&self, media_type: &'static str, body: Vec<u8>) -> Response {
        let url = format!("{}/dns-query", self.base_url).parse().unwrap();
        self.site.client().fetch(&Fetch::post(url, media_type, body.into())).await.unwrap()
    }

    async fn key(&self) -> Config {
        let list = self.get(odoh::WELL_KNOWN_CONFIGS_PATH).await;
        ConfigList::decode(list.body()).unwrap().configs()[0].clone()
    }

    /// Sends a sealed query, checks that the response has the padded size, and returns the reply.
    async fn ask(&self, key: &Config, packet: &[u8]) -> Message {
        let (sealed, opener) = key
            .seal(Plaintext::new(packet, Padding::Exactly(0)).unwrap(), &mut rand::rng())
            .unwrap();
        let response = self.post(odoh::MEDIA_TYPE, sealed).await;
        // The bytes that sealing adds to a reply. They depend on the suite's key length.
        let framing = if key.suite() == odoh::Suite::X25519 { 41 } else { 57 };
        assert_eq!((response.status().as_u16(), response.body().len()), (200, framing + 468));
        let reply = opener.open(&SealedReply::decode(response.body()).unwrap()).unwrap();
        Message::decode(reply.dns_message()).unwrap()
    }
}

//! Starts the name servers and the daemons, each from a configuration like an operator's.

use std::net::SocketAddr;
use std::sync::Arc;
use std::{fmt, fs};

use odoh_client::Client;
use odoh_daemon::{ConfigFile, Error, Running};
use odoh_relay::Relay;
use odoh_target::Target;
use odoh_testnet::{Ca, Internet, Loopback};
use odoh_transport::client::SystemLookup;
use tempfile::TempDir;

use crate::tap::Taps;

/// The running client, relay and target.
pub(crate) struct Daemons {
    pub(crate) client: Running,
    relay: Running,
    target: Running,
    pub(crate) taps: Arc<Taps>,
    /// The daemons' certificates, block lists and state, which are deleted on drop.
    _files: TempDir,
}

impl Daemons {
    /// Starts everything. The client serves DNS on `listen`, and its dashboard on `admin`.
    pub(crate) fn start(listen: SocketAddr, admin: &[SocketAddr]) -> Result<Self, Error> {
        let files = tempfile::tempdir()?;
        let internet = Internet::new();
        crate::zones::add_examples(&internet);
        let taps = Arc::new(Taps::default());
        let config = |name: &str, text: String| ConfigFile::new(&files.path().join(name), &text);
        Ca::generate().write_to(files.path(), &["relay.example", "target.example"])?;
        // `example.` has its own name server and trust anchor. Other names use the real root.
        let anchors = internet.anchor("example").into_iter().chain(odoh_resolver::root::anchors());
        fs::write(
            files.path().join("anchors"),
            anchors.map(|anchor| format!("{anchor}\n")).collect::<String>(),
        )?;
        let network = Arc::new(Loopback::start(&internet)?.reaching_the_internet());

        let example = internet.server_of("example");
        let target = Target::load(&config(
            "target.toml",
            format!(
                r#"state_dir = "target"
                listen.https = ["127.0.0.1:0"]
                tls = {{ cert = "target.example.pem", key = "target.example.key" }}
                cache.persist = false
                resolver.trust_anchors = ["anchors"]
                resolver.stub_zones = [{{ name = "example", servers = ["{example}"] }}]
                resolver.query_private = true"#
            ),
        ))?;
        let target =
            target.start_behind(network, |handler, keys| taps.around_target(handler, keys))?;

        let target_port = target.listeners.https[0].port();
        let outbound = r#"outbound.ca_files = ["ca.pem"]
            outbound.hosts = { "relay.example" = ["127.0.0.1"], "target.example" = ["127.0.0.1"] }"#;
        let relay = Relay::load(&config(
            "relay.toml",
            format!(
                r#"{outbound}
                listen.https = ["127.0.0.1:0"]
                tls = {{ cert = "relay.example.pem", key = "relay.example.key" }}
                limits.requests_per_second = 0
                targets = {{ private_networks = ["127.0.0.1"], ports = [{target_port}] }}"#
            ),
        ))?;
        let relay =
            relay.start_behind(Arc::new(SystemLookup), |handler| taps.around_relay(handler))?;

        let rules = "||ads.plain.example^\n||tracker.plain.example^\n";
        fs::write(files.path().join("ads-and-trackers.txt"), rules)?;
        let admin: Vec<_> = admin.iter().map(SocketAddr::to_string).collect();
        let relay_port = relay.listeners.https[0].port();
        let client = Client::load(&config(
            "client.toml",
            format!(
                r#"{outbound}
                outbound.bootstrap = []
                state_dir = "client"
                listen = {{ dns = ["{listen}"], admin = {admin:?} }}
                filter.block = ["ads-and-trackers.txt"]
                relays = [{{ url = "https://relay.example:{relay_port}/proxy" }}]
                targets = [{{ url = "https://target.example:{target_port}/dns-query" }}]
                privacy = {{ key_fetch = "relay", allow_same_operator = true }}"#
            ),
        ))?;
        Ok(Self { client: client.start()?, relay, target, taps, _files: files })
    }
}

impl fmt::Display for Daemons {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let client = self.client.listeners.dns[0];
        let relay = self.relay.listeners.https[0];
        let target = self.target.listeners.https[0];
        writeln!(f, "app -> client {client} -> relay {relay} -> target {target}")?;
        writeln!(
            f,
            "One machine runs all three here, so this shows the protocol and gives no privacy."
        )
    }
}

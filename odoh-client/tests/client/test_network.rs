// A real relay and a real target over signed zones on loopback. The example in the documentation of
// `ObliviousResolver` includes this file too, so it has no inner doc comment.

use std::sync::Arc;

use odoh_client::Builder;
use odoh_daemon::{ConfigFile, Running};
use odoh_testnet::{AllOnLoopback, Denial, Internet, Loopback, Site, Zone};

pub(crate) struct TestNetwork {
    pub(crate) relay_url: String,
    pub(crate) target_url: String,
    pub(crate) site: Site,
    _daemons: [Running; 2],
}

impl TestNetwork {
    pub(crate) fn start() -> Self {
        let site = Site::new(&["relay.example", "target.example"]);
        let internet = Internet::new();
        let records =
            "www A 192.0.2.1\nwww AAAA 2001:db8::1\nalias CNAME www\nbad A 192.0.2.2\nmail TXT x";
        let zone = Zone::new("secure.example", records).signed(Denial::Nsec);
        let server = internet.add(zone.with_bad_signature("bad.secure.example"));
        site.write("anchor", internet.anchor("secure.example")[0].to_string());
        // The resolver refuses to query a root server on loopback, so nothing leaves the machine.
        site.write("hints", "root. A 127.0.0.1");
        let config = |role: &str, keys: String| {
            let tls =
                format!("tls = {{ cert = '{role}.example.pem', key = '{role}.example.key' }}");
            let text =
                format!("state_dir = '{role}'\nlisten.https = ['127.0.0.1:0']\n{tls}\n{keys}");
            ConfigFile::new(&site.path("daemon.toml"), &text)
        };

        let resolver = format!(
            "cache.persist = false\n[resolver]\nroot_hints = 'hints'\ntrust_anchors = ['anchor']\n\
             stub_zones = [{{ name = 'secure.example', servers = ['{server}'] }}]"
        );
        let target = odoh_target::Target::load(&config("target", resolver)).unwrap();
        let target = target.start(Arc::new(Loopback::start(&internet).unwrap())).unwrap();
        let target_port = target.listeners.https[0].port();

        let targets = format!(
            "outbound.ca_files = ['ca.pem']\n\
             targets = {{ private_networks = ['127.0.0.1'], ports = [{target_port}] }}"
        );
        let relay = odoh_relay::Relay::load(&config("relay", targets)).unwrap();
        let relay = relay.start(Arc::new(AllOnLoopback)).unwrap();
        Self {
            relay_url: format!("https://relay.example:{}/proxy", relay.listeners.https[0].port()),
            target_url: format!("https://target.example:{target_port}/dns-query"),
            site,
            _daemons: [relay, target],
        }
    }

    /// Lets a resolver find and trust the relay, and keeps it from asking any other server.
    pub(crate) fn make_reachable(&self, builder: Builder) -> Builder {
        builder
            .root_certificates(std::fs::read_to_string(self.site.path("ca.pem")).unwrap())
            .host_address("relay.example", [127, 0, 0, 1].into())
            .bootstrap([])
    }
}

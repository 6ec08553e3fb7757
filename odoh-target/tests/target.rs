//! The real binary, in front of a signed zone on loopback.

#![cfg(test)]

use std::path::PathBuf;

use odoh::{Config, ConfigList, KeyPair, Padding, Plaintext, SealedReply, Suite};
use odoh_resolver::{Protocol, Sockets, Transport};
use odoh_testnet::{Denial, Internet, Loopback, Process, Site, Zone, question};
use odoh_transport::client::Fetch;
use odoh_transport::server::Response;
use odoh_wire::{Edns, Flags, Message, Rcode};

const PROGRAM: &str = env!("CARGO_BIN_EXE_odoh-target");

struct Rig {
    site: Site,
    config: PathBuf,
    _servers: Loopback,
}

struct Started<'a> {
    site: &'a Site,
    process: Process,
    dns: std::net::SocketAddr,
    base: String,
}

impl Rig {
    fn new() -> Self {
        let (site, internet) = (Site::new(&["target.example"]), Internet::new());
        let content = "www A 192.0.2.1\nbad A 192.0.2.2\ncloaked CNAME ads\nads A 192.0.2.3";
        let server = internet.add(
            Zone::new("a.example", content)
                .signed(Denial::NSEC3)
                .with_bad_signature("bad.a.example"),
        );
        let servers = Loopback::start(&internet).unwrap();
        site.write("anchor", internet.anchor("a.example")[0].to_string());
        site.write("blocked", "0.0.0.0 ads.a.example");
        // A root that may not be asked, so that nothing can leave the machine.
        site.write("hints", "root. A 127.0.0.1");
        let config = format!(
            r#"state_dir = "state"
            listen = {{ https = ["127.0.0.1:0"], dns = ["127.0.0.1:0"] }}
            tls = {{ cert = "target.example.pem", key = "target.example.key" }}
            filter.block = ["blocked"]
            [resolver]
            root_hints = "hints"
            trust_anchors = ["anchor"]
            stub_zones = [{{ name = "a.example", servers = ["{}"] }}]"#,
            servers.socket_of(server)
        );
        Self { config: site.write("target.toml", config), site, _servers: servers }
    }

    fn start(&self) -> Started<'_> {
        let mut process = Process::start(PROGRAM, &self.config);
        let dns = process.listener("DNS");
        let base = format!("https://target.example:{}", process.listener("HTTPS").port());
        Started { site: &self.site, process, dns, base }
    }
}

fn query(asked: &str) -> Message {
    Message::query(0xcafe, Flags::RD | Flags::AD, question(asked), Some(Edns::new(false)))
}

impl Started<'_> {
    async fn get(&self, path: &str) -> Response {
        self.site
            .client()
            .fetch(&Fetch::get(format!("{}{path}", self.base).parse().unwrap()))
            .await
            .unwrap()
    }

    async fn post(&self, media_type: &'static str, body: Vec<u8>) -> Response {
        let url = format!("{}/dns-query", self.base).parse().unwrap();
        self.site.client().fetch(&Fetch::post(url, media_type, body.into())).await.unwrap()
    }

    async fn key(&self) -> Config {
        let list = self.get(odoh::WELL_KNOWN_CONFIGS_PATH).await;
        assert_eq!(list.body(), self.get(odoh::ALL_CONFIGS_PATH).await.body());
        ConfigList::decode(list.body()).unwrap().configs()[0].clone()
    }

    async fn ask(&self, key: &Config, packet: &[u8]) -> Message {
        let (sealed, opener) = key
            .seal(Plaintext::new(packet, Padding::Exactly(0)).unwrap(), &mut rand::rng())
            .unwrap();
        let response = self.post(odoh::MEDIA_TYPE, sealed).await;
        assert_eq!((response.status().as_u16(), response.body().len()), (200, 41 + 468));
        let reply = opener.open(&SealedReply::decode(response.body()).unwrap()).unwrap();
        Message::decode(reply.dns_message()).unwrap()
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_verdict_is_a_padded_200_and_the_same_over_plain_dns_and_none_is_logged() {
    let rig = Rig::new();
    let mut target = rig.start();
    let key = target.key().await;
    for (asked, rcode, authentic, code) in [
        ("www.a.example", Rcode::NOERROR, true, None),
        ("no.a.example", Rcode::NXDOMAIN, true, None),
        ("bad.a.example", Rcode::SERVFAIL, false, Some(6)),
        ("ads.a.example", Rcode::NXDOMAIN, false, Some(15)),
        ("cloaked.a.example", Rcode::NXDOMAIN, false, Some(15)),
    ] {
        let plain =
            Sockets::default().exchange(target.dns, Protocol::Udp, &query(asked)).await.unwrap();
        for reply in [plain, target.ask(&key, &query(asked).encode(512)).await] {
            assert!(reply.replies_to(&query(asked)));
            let error = reply.edns.unwrap().extended_error().map(|error| error.code.0);
            assert_eq!(
                (reply.rcode, reply.flags.has(Flags::AD), error),
                (rcode, authentic, code),
                "{asked}"
            );
        }
    }
    assert_eq!(target.ask(&key, b"?").await.rcode, Rcode::FORMERR);
    target.process.signal("TERM");
    let (code, log) = target.process.finish();
    assert!(code == Some(0) && !log.contains("a.example"), "{log}");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_bad_request_has_its_status() {
    let rig = Rig::new();
    let target = rig.start();
    let seal = |key: &Config| {
        key.seal(Plaintext::new(b"?", Padding::QUERY).unwrap(), &mut rand::rng()).unwrap().0
    };
    let good = seal(&target.key().await);
    let stale = target
        .post(odoh::MEDIA_TYPE, seal(KeyPair::generate(Suite::X25519, &mut rand::rng()).config()))
        .await;
    assert_eq!(
        (stale.status().as_u16(), &stale.headers()["content-type"]),
        (401, &odoh::MEDIA_TYPE.parse().unwrap())
    );
    let zero_point = [&good[..37], &[0; 32], &good[69..]].concat();
    for body in
        [vec![], good[1..].into(), zero_point, [&good[..good.len() - 16], &[0; 16]].concat()]
    {
        let refused = target.post(odoh::MEDIA_TYPE, body).await;
        assert_eq!((refused.status().as_u16(), refused.body().len()), (400, 0));
    }
    assert_eq!(target.post("text/plain", good).await.status(), 415);
    assert_eq!(target.post(odoh::MEDIA_TYPE, vec![0; 9_000]).await.status(), 413);
    assert_eq!(
        [target.get("/dns-query").await.status(), target.get("/other").await.status()],
        [405, 404]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_key_outlives_kill_9_and_a_damaged_file_is_kept() {
    let rig = Rig::new();
    let key = rig.start().key().await;
    assert_eq!(
        rig.start().ask(&key, &query("www.a.example").encode(512)).await.rcode,
        Rcode::NOERROR
    );
    rig.site.write(
        "state/keys.json",
        r#"{"version": 1, "keys": [{"suite": "x25519", "seed": "AAAA", "created": 0}]}"#,
    );
    assert_ne!(rig.start().key().await, key);
    assert!(rig.site.path("state/keys.json.damaged-1").exists());
}

#[tokio::test(flavor = "multi_thread")]
async fn state_files_of_version_1_open() {
    let rig = Rig::new();
    std::fs::create_dir(rig.site.path("state")).unwrap();
    rig.site.write("state/keys.json", include_str!("state-v1/keys.json"));
    rig.site.write("state/trust-anchors.json", include_str!("state-v1/trust-anchors.json"));
    assert_eq!(&rig.start().key().await, KeyPair::derive(Suite::X25519, &[0; 66]).config());
    assert_eq!(std::fs::read_dir(rig.site.path("state")).unwrap().count(), 2, "one was set aside");
}

#[tokio::test(flavor = "multi_thread")]
async fn trace_prints_the_steps_and_the_verdict() {
    let rig = Rig::new();
    let (code, text) = Process::run(PROGRAM, &rig.config, &["trace", "www.a.example"]);
    assert!(
        code == 0
            && text.contains("for a.example. DNSKEY: NOERROR")
            && text.contains("IN A 192.0.2.1"),
        "{text}"
    );
    let (code, text) = Process::run(PROGRAM, &rig.config, &["trace", "bad.a.example", "a"]);
    assert!(
        code == 1 && text.contains("bad.a.example. A is bogus: a signature does not verify"),
        "{text}"
    );
}

#[test]
fn check_passes_the_example_and_names_the_line_and_key_of_a_mistake() {
    let site = Site::new(&["target.example", "other.example"]);
    std::fs::copy(site.path("target.example.pem"), site.path("fullchain.pem")).unwrap();
    std::fs::copy(site.path("target.example.key"), site.path("key.pem")).unwrap();
    site.write("short.ds", "; root\n. DS 20326 8 2 E06D");
    let example = include_str!("../../configs/target.toml");
    let check = |text: &str| Process::run(PROGRAM, &site.write("target.toml", text), &["check"]);
    assert_eq!(check(example).0, 0, "{}", check(example).1);
    for (good, bad, expected) in [
        (
            "prefetch = true",
            "prefech = true",
            "cache.prefech: unknown field `prefech`, expected one of `size`",
        ),
        (
            "size = \"32MiB\"",
            "size = 32",
            "cache.size: invalid type: integer `32`, expected a size such as",
        ),
        ("ipv4 = true", "ipv4 = yes", "ipv4: "),
        ("dns = []", "dns = [\"localhost\"]", "listen.dns[0]: invalid socket address"),
        ("block = []", "block = [\"missing\"]", "filter.block[0]: "),
        (
            "key = \"key.pem\"",
            "key = \"other.example.key\"",
            "is not the one of the first certificate",
        ),
        (
            "insecure_zones = []",
            "trust_anchors = [\"short.ds\"]",
            "short.ds: line 2: expected a digest of 32 bytes",
        ),
        ("[limits]", "[privacy]", "privacy: unknown field"),
    ] {
        let line = 1 + example[..example.find(&format!("\n{good}")).unwrap() + 1].lines().count();
        let (code, text) = check(&example.replacen(&format!("\n{good}"), &format!("\n{bad}"), 1));
        assert!(
            code == 1
                && text.contains(&format!("target.toml, line {line}: "))
                && text.contains(expected),
            "{text}"
        );
    }
}

//! AAAA records made from A records, on a network with NAT64.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use odoh_dns_service::{Lookup, Nat64, PrefixSource, Service, Upstream};
use odoh_testnet::{ScriptedResolver, Site, records};
use odoh_wire::{Answer, Edns, ErrorCode, Flags, MAX_MESSAGE_SIZE, Message, Name, Rcode, Rtype};
use parking_lot::Mutex;

use crate::{query, settings, summary};

/// An upstream whose answers depend on the first label of the name. All are marked as authentic.
#[derive(Clone, Default)]
struct Zones(Arc<Mutex<Vec<String>>>);

impl Upstream for Zones {
    async fn resolve(&self, Lookup { question, .. }: &Lookup, _: u32) -> Answer {
        let name = question.name.to_string();
        self.0.lock().push(format!("{name} {}", question.rtype));
        let failure = |code: ErrorCode| Answer::error(Rcode::SERVFAIL, code.because(""));
        let data = match (name.split('.').next().unwrap(), question.rtype) {
            ("absent", _) => return Answer { rcode: Rcode::NXDOMAIN, ..Answer::default() },
            ("bogus", Rtype::AAAA) => return failure(ErrorCode::BOGUS),
            ("broken", Rtype::AAAA) => return failure(ErrorCode::OTHER),
            ("dual", Rtype::AAAA) => "AAAA 2001:500::1",
            ("mapped", Rtype::AAAA) => "AAAA ::ffff:198.41.0.1",
            (_, Rtype::AAAA) => {
                let authority = records("example. 30 SOA ns.example. host.example. 1 1 1 1 30");
                return Answer { authentic: true, authority, ..Answer::default() };
            }
            (_, Rtype::PTR) => "PTR www.example.",
            ("private", _) => "A 10.0.0.1",
            ("alias", _) => "CNAME www.example.\nwww.example. 3600 A 198.41.0.1",
            _ => "A 198.41.0.1",
        };
        Answer {
            authentic: true,
            records: records(&format!("{name} 3600 {data}")),
            ..Answer::default()
        }
    }
}

struct Stub {
    service: Arc<Service<Zones>>,
    upstream: Zones,
}

impl Stub {
    fn start(site: &Site, prefix: &str, config: &str) -> Self {
        let source = PrefixSource::try_from(prefix.to_owned()).unwrap();
        let file = odoh_daemon::ConfigFile::new(
            &site.path("network.toml"),
            "resolver_files = ['resolv.conf']",
        );
        let network: odoh_dns_service::config::NetworkSection = file.parse().unwrap();
        let mut settings = settings(site, config).unwrap();
        settings.nat64 = Some(Nat64::new(source, network.load(&file, Vec::new()).into()));
        let upstream = Zones::default();
        Self { service: Service::new(upstream.clone(), settings), upstream }
    }

    async fn send(&self, query: &Message) -> Message {
        let reply = self.service.answer(&query.encode(MAX_MESSAGE_SIZE), MAX_MESSAGE_SIZE).await;
        Message::decode(&reply.unwrap()).unwrap()
    }

    async fn ask(&self, asked: &str) -> String {
        summary(&self.send(&query(asked)).await)
    }
}

#[tokio::test]
async fn only_a_name_that_lacks_ipv6_gets_records_and_those_are_never_authentic() {
    let stub = Stub::start(&Site::new(&[]), "64:ff9b::/96", "");
    for (asked, reply) in [
        ("www.example AAAA", "NOERROR 64:ff9b::c629:1"),
        ("www.example A", "NOERROR AD 198.41.0.1"),
        ("alias.example AAAA", "NOERROR www.example. 64:ff9b::c629:1"),
        ("mapped.example AAAA", "NOERROR 64:ff9b::c629:1"),
        ("broken.example AAAA", "NOERROR 64:ff9b::c629:1"),
        ("dual.example AAAA", "NOERROR AD 2001:500::1"),
        ("absent.example AAAA", "NXDOMAIN"),
        ("bogus.example AAAA", "SERVFAIL EDE 6"),
        ("private.example AAAA", "NOERROR AD"),
        ("ipv4only.arpa AAAA", "NOERROR 64:ff9b::c000:aa 64:ff9b::c000:ab"),
    ] {
        assert_eq!(stub.ask(asked).await, reply, "{asked}");
    }
    let reply = stub.send(&query("www.example AAAA")).await;
    assert!(reply.answer[0].ttl <= 30, "the negative answer's TTL bounds the record's");
    let asked = stub.upstream.0.lock();
    assert_eq!(asked.iter().filter(|asked| asked.starts_with("www.")).count(), 2);
}

#[tokio::test]
async fn an_asker_that_validates_for_itself_gets_the_zones_own_answer() {
    let stub = Stub::start(&Site::new(&[]), "64:ff9b::/96", "");
    let with = |flags| Message { flags, edns: Some(Edns::new(true)), ..query("www.example AAAA") };
    assert_eq!(summary(&stub.send(&with(Flags::RD)).await), "NOERROR 64:ff9b::c629:1");
    assert_eq!(stub.send(&with(Flags::RD | Flags::CD)).await.answer, []);
}

#[tokio::test]
async fn rebinding_protection_judges_the_ipv4_address_and_not_the_prefix() {
    let stub = Stub::start(&Site::new(&[]), "fd64::/96", "filter.rebind_protection = true");
    assert_eq!(stub.ask("www.example AAAA").await, "NOERROR fd64::c629:1");
    assert_eq!(stub.ask("private.example AAAA").await, "NOERROR AD");
}

#[tokio::test]
async fn a_reverse_look_up_does_not_show_the_prefix_to_the_upstream() {
    let site = Site::new(&[]);
    let network = ScriptedResolver::answering("2a00:64::192.0.0.170");
    site.write("resolv.conf", format!("nameserver {}", network.address));
    // The network's prefix is not known yet when the query comes.
    for prefix in ["2a00:64::/96", "network"] {
        let stub = Stub::start(&site, prefix, "");
        let name = Name::reverse("2a00:64::198.41.0.1".parse().unwrap());
        let reply = stub.ask(&format!("{name} PTR")).await;
        assert_eq!(reply, "NOERROR 1.0.41.198.in-addr.arpa. www.example.");
        assert_eq!(*stub.upstream.0.lock(), ["1.0.41.198.in-addr.arpa. PTR"]);
    }
}

#[tokio::test]
async fn a_query_waits_for_a_network_that_is_slow_to_name_its_prefix() {
    let site = Site::new(&[]);
    let seen = AtomicU32::new(0);
    let network = ScriptedResolver::start(move |reply| {
        let answer = records("ipv4only.arpa. AAAA fd64::c000:aa");
        (seen.fetch_add(1, Relaxed) == 2).then_some(Message { answer, ..reply })
    });
    site.write("resolv.conf", format!("nameserver {}", network.address));
    let stub = Stub::start(&site, "network", "");
    assert_eq!(stub.ask("www.example AAAA").await, "NOERROR fd64::c629:1");
}

#[tokio::test]
async fn each_network_has_its_own_prefix_or_none() {
    let site = Site::new(&[]);
    let stub = Stub::start(&site, "network", "");
    for (network, reply) in [
        (ScriptedResolver::answering("fd64::c000:aa"), "NOERROR fd64::c629:1"),
        (ScriptedResolver::answering("2a00:64:c000:ab::"), "NOERROR 2a00:64:c629:1::"),
        (ScriptedResolver::start(Some), "NOERROR AD"),
    ] {
        site.write("resolv.conf", format!("nameserver {}", network.address));
        tokio::time::pause();
        tokio::time::advance(Duration::from_secs(2)).await;
        tokio::time::resume();
        assert_eq!(stub.ask("www.example AAAA").await, reply);
        let seen = network.take_seen();
        assert!(
            seen.iter()
                .all(|query| query.question.as_ref().unwrap().name.to_string() == "ipv4only.arpa.")
        );
    }
}

//! Block lists, local names, forwarding rules, DNS64 and late answers, with real files and servers
//! around the answer pipeline.

#![cfg(test)]

mod dns64;
mod downloads;
mod forwarding;
mod late_answers;
mod local;
mod rules;

use std::sync::Arc;

use odoh_daemon::{ConfigError, ConfigFile, Running, StateDir};
use odoh_dns_service::config::{Cache, Filter, ForwardingRuleSection, Local, NetworkSection};
use odoh_dns_service::{Egress, Lookup, Sections, Service, Settings, Upstream, serve_dns};
use odoh_policy::SpecialUse;
use odoh_resolver::{Protocol, Sockets, StubValidator, SystemClock, Transport};
use odoh_testnet::{Site, question, records};
use odoh_wire::{Answer, Edns, Flags, Message, Record};
use parking_lot::Mutex;

/// The summary of a reply from [`FakeUpstream`].
const FROM_UPSTREAM: &str = "NOERROR AD 198.41.0.1";
const BLOCKED: &str = "NXDOMAIN EDE 15";

/// An upstream that gives every name an address. Names under `private.` get a private address, and
/// names under `cloak.` an alias to `ads.example`.
#[derive(Clone, Default)]
struct FakeUpstream {
    asked: Arc<Mutex<Vec<String>>>,
}

impl Upstream for FakeUpstream {
    async fn resolve(&self, lookup: &Lookup, _: u32) -> Answer {
        let name = lookup.question.name.to_string();
        let text = match &name {
            name if name.ends_with("private.") => format!("{name} A 10.0.0.1"),
            name if name.ends_with("cloak.") => {
                format!("{name} CNAME ads.example.\nads.example. A 198.41.0.1")
            }
            name => format!("{name} A 198.41.0.1"),
        };
        self.asked.lock().push(name);
        Answer { authentic: true, records: records(&text), ..Answer::default() }
    }
}

#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Config {
    cache: Cache,
    filter: Filter,
    local: Local,
    routes: Vec<ForwardingRuleSection>,
    network: NetworkSection,
}

fn settings(site: &Site, config: &str) -> Result<Settings, ConfigError> {
    let file = ConfigFile::new(&site.path("test.toml"), config);
    let Config { cache, filter, local, routes, network } = &file.parse()?;
    let access = &Default::default();
    let listeners = &["127.0.0.1:53".parse().unwrap()];
    Settings::new(
        &file,
        Sections { cache: *cache, filter, access, local, routes, network, listeners },
        SpecialUse::standard(),
    )
}

fn state(site: &Site) -> StateDir {
    StateDir::new(&ConfigFile::default(), Some(&site.path("state")), "")
}

fn config_error(site: &Site, config: &str) -> String {
    settings(site, config).err().unwrap().to_string()
}

struct Fixture {
    service: Arc<Service<FakeUpstream>>,
    upstream: FakeUpstream,
    running: Running,
}

fn query(asked: &str) -> Message {
    Message::query(7, Flags::RD | Flags::AD, question(asked), Some(Edns::new(false)))
}

fn summary(reply: &Message) -> String {
    let error = reply
        .edns
        .iter()
        .filter_map(Edns::extended_error)
        .map(|error| format!("EDE {}", error.code.0));
    let words = [reply.rcode.to_string()]
        .into_iter()
        .chain(reply.flags.has(Flags::AD).then(|| "AD".into()));
    words
        .chain(reply.answer.iter().map(Record::data_text))
        .chain(error)
        .collect::<Vec<_>>()
        .join(" ")
}

impl Fixture {
    fn start(site: &Site, config: &str) -> Self {
        let checker = StubValidator::new(&Default::default(), Arc::new(SystemClock));
        let egress = Egress { client: site.client().into(), checker, checks_upstream: false };
        let upstream = FakeUpstream::default();
        let mut running = Running::default();
        let service =
            Service::with_egress(upstream.clone(), settings(site, config).unwrap(), egress);
        service.start_list_downloads(&state(site), &running);
        serve_dns(&service, &["127.0.0.1:0".parse().unwrap()], &mut running).unwrap();
        Self { service, upstream, running }
    }

    async fn send(&self, query: &Message) -> Message {
        Sockets::default()
            .exchange(self.running.listeners.dns[0], Protocol::Tcp, query)
            .await
            .unwrap()
    }

    async fn ask(&self, asked: &str) -> String {
        summary(&self.send(&query(asked)).await)
    }

    fn explain(&self, asked: &str) -> String {
        self.service.explain(&question(asked), "to the upstream").to_string()
    }

    /// Returns the names that the upstream has been asked for since the last call.
    fn sent_upstream(&self) -> Vec<String> {
        std::mem::take(&mut self.upstream.asked.lock())
    }
}

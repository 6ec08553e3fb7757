//! A resolver on a simulated network, and helpers that the tests share.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use odoh_resolver::{Failure, Options, Resolution, Resolver, Settings};
use odoh_testnet::{Denial, Internet, Zone, question};
use odoh_wire::{Answer, Message, Rcode, Rtype};

/// Zone text for the address record that most tests look up.
pub(crate) const WWW: &str = "www A 192.0.2.1";

/// A simulated network, and a resolver that uses it.
pub(crate) struct Fixture {
    pub(crate) net: Arc<Internet>,
    pub(crate) resolver: Arc<Resolver>,
}

impl Fixture {
    /// Creates a fixture with `zones` delegated below the signed root and `example.` zones.
    pub(crate) fn with(zones: impl IntoIterator<Item = Zone>) -> Self {
        let net = Internet::new();
        zones.into_iter().for_each(|zone| _ = net.add(zone));
        let resolver = Resolver::new(&net.settings(), net.clone(), net.clone()).into();
        Self { net, resolver }
    }

    /// Creates a fixture with `records` in the unsigned zone `a.example`.
    pub(crate) fn unsigned(records: &str) -> Self {
        Self::with([Zone::new("a.example", records)])
    }

    /// Creates a fixture with `records` in the signed zone `a.example`.
    pub(crate) fn signed(denial: Denial, records: &str) -> Self {
        Self::with([Zone::new("a.example", records).signed(denial)])
    }

    /// Replaces the resolver with one that has empty caches and changed settings.
    pub(crate) fn restart(&mut self, change: impl FnOnce(&mut Settings)) {
        let mut settings = self.net.settings();
        change(&mut settings);
        self.resolver = Resolver::new(&settings, self.net.clone(), self.net.clone()).into();
    }

    /// Returns the address of the first server of `a.example`.
    pub(crate) fn server(&self) -> IpAddr {
        self.net.server_of("a.example")
    }

    /// Changes the replies of the first server of `a.example` to the question `NAME [TYPE]`.
    pub(crate) fn tamper_with(
        &self,
        asked: &str,
        change: impl Fn(&mut Message) + Send + Sync + 'static,
    ) {
        let asked = question(asked);
        self.net.tamper(self.server(), move |sent, mut reply| {
            if sent.question == asked {
                change(&mut reply);
            }
            Some(reply)
        });
    }

    pub(crate) async fn resolve(&self, asked: &str) -> Resolution {
        self.resolver.resolve(&question(asked), Options::default()).await
    }

    /// Resolves `NAME [TYPE]`, and returns the outcome as [`describe`] formats it.
    pub(crate) async fn ask(&self, asked: &str) -> String {
        summary(self.resolve(asked).await)
    }

    /// Returns the questions sent to `server`, and clears the query log of all servers.
    pub(crate) fn take_questions_to(&self, server: IpAddr) -> Vec<String> {
        let sent = self.net.take_sent().into_iter().filter(|sent| sent.server == server);
        sent.map(|sent| format!("{} {}", sent.question.name, sent.question.rtype)).collect()
    }
}

pub(crate) fn summary(resolution: Resolution) -> String {
    let failed = |failure: Failure| Answer::error(Rcode::SERVFAIL, failure.extended_error());
    describe(resolution.outcome.unwrap_or_else(failed))
}

/// Formats an answer as one line: the response code, `AD` if it is authentic, the data of its
/// records, and any extended error.
pub(crate) fn describe(answer: Answer) -> String {
    let mut words = vec![answer.rcode.to_string()];
    words.extend(answer.authentic.then(|| "AD".into()));
    words.extend(answer.records.iter().filter(|r| r.rtype != Rtype::RRSIG).map(|r| r.data_text()));
    words.extend(answer.error.map(|error| format!("EDE {}", error.code.0)));
    words.join(" ")
}

pub(crate) async fn sleep_secs(seconds: u64) {
    tokio::time::sleep(Duration::from_secs(seconds)).await;
}

/// Builds zone text with `count` lines, each made from its number.
pub(crate) fn lines(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(|number| line(number) + "\n").collect()
}

//! A resolver on a simulated network, and helpers that the tests share.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use odoh_resolver::{Failure, Options, Protocol, Resolution, Resolver, Settings, Transport};
use odoh_testnet::{Denial, Internet, Zone, question};
use odoh_wire::{Answer, Message, Rcode, Rtype};
use parking_lot::Mutex;
use tokio::time::Instant;

/// Zone text for the address record that most tests look up.
pub(crate) const WWW: &str = "www A 192.0.2.1";
/// Zone text that gives every name that address.
pub(crate) const WILDCARD: &str = "* A 192.0.2.1";
/// The outcome of looking that address up in an unsigned zone.
pub(crate) const FOUND: &str = "NOERROR 192.0.2.1";

/// What happens to a TCP connection.
#[derive(Clone, Copy)]
pub(crate) enum Tcp {
    Works,
    Refused,
    Dropped,
}

/// A transport whose local address can change, and whose TCP may not work.
pub(crate) struct Machine {
    net: Arc<Internet>,
    tcp: Tcp,
    pub(crate) address: Mutex<IpAddr>,
}

impl Transport for Machine {
    fn exchange<'a>(
        &'a self,
        server: SocketAddr,
        protocol: Protocol,
        query: &'a Message,
    ) -> BoxFuture<'a, io::Result<Message>> {
        match (protocol, self.tcp) {
            (Protocol::Udp, _) | (_, Tcp::Works) => self.net.exchange(server, protocol, query),
            (_, Tcp::Refused) => Box::pin(async { Err(io::ErrorKind::ConnectionRefused.into()) }),
            (_, Tcp::Dropped) => Box::pin(std::future::pending()),
        }
    }

    fn source_address(&self, _: SocketAddr) -> Option<IpAddr> {
        Some(*self.address.lock())
    }
}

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

    /// Replaces the resolver with one that has empty caches and runs on the returned machine.
    pub(crate) fn restart_with(&mut self, tcp: Tcp) -> Arc<Machine> {
        let address = Mutex::new([192, 0, 2, 1].into());
        let machine = Arc::new(Machine { net: self.net.clone(), tcp, address });
        self.resolver =
            Resolver::new(&self.net.settings(), machine.clone(), self.net.clone()).into();
        machine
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
        let resolution = self.resolver.resolve(&question(asked), Options::default()).await;
        // Let the background work start, so that its queries are not taken for the next question's.
        tokio::task::yield_now().await;
        resolution
    }

    /// Does what [`ask`](Self::ask) does, and also returns the milliseconds on the simulated clock.
    pub(crate) async fn ask_timed(&self, asked: &str) -> (String, u128) {
        let started = Instant::now();
        (self.ask(asked).await, started.elapsed().as_millis())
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

/// Returns `reply` with another response code, and without records.
pub(crate) fn empty_reply(rcode: Rcode, reply: Message) -> Message {
    Message { rcode, answer: vec![], authority: vec![], additional: vec![], ..reply }
}

pub(crate) async fn sleep_secs(seconds: u64) {
    tokio::time::sleep(Duration::from_secs(seconds)).await;
}

/// Builds zone text with `count` lines, each made from its number.
pub(crate) fn lines(count: usize, line: impl Fn(usize) -> String) -> String {
    (0..count).map(|number| line(number) + "\n").collect()
}

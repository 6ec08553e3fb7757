//! Fuzzes the resolver's scrubbing and DNSSEC validation by tampering with name servers' replies.
//!
//! The first byte of an input chooses the question. Each five bytes after it are one `Mutation`.

use std::collections::{BTreeSet, HashMap};
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use futures_util::future::BoxFuture;
use odoh_resolver::{Options, Protocol, Resolver, Settings, Transport};
use odoh_testnet::{Denial, Internet, Zone, question};
use odoh_wire::{Answer, Flags, MAX_MESSAGE_SIZE, Message, Question, Rcode, Record, Rtype};
use parking_lot::Mutex;
use tokio::runtime::{Builder, Runtime};

/// The zones, each with its kind of denial of existence. The last one is unsigned.
const ZONES: [(&str, Option<Denial>); 4] = [
    ("nsec.example", Some(Denial::Nsec)),
    ("nsec3.example", Some(Denial::NSEC3)),
    ("opt.example", Some(Denial::OPT_OUT)),
    ("plain.example", None),
];
/// The records of every zone.
const RECORDS: &str =
    "www A 192.0.2.1\nwww A 192.0.2.2\n*.wild A 192.0.2.3\nalias CNAME www.nsec3.example.
    moved DNAME nsec.example.\ndeep.empty TXT a";
/// The questions for every zone, in which `@` stands for the zone's apex.
const QUESTIONS: [&str; 8] =
    ["www.@", "www.@ MX", "absent.@", "a.b.wild.@", "alias.@", "www.moved.@", "empty.@", "@ DS"];

/// The parts of an answer that tampering must not change.
#[derive(Debug, PartialEq)]
struct Summary {
    rcode: Rcode,
    authentic: bool,
    /// The answer section as lower-case text, without TTLs and signatures.
    records: BTreeSet<String>,
}

/// The simulated network that all inputs share.
struct Fixture {
    runtime: Runtime,
    net: Arc<Internet>,
    settings: Settings,
    /// The genuine reply of each server to each question, kept because signing is slow.
    replies: Mutex<HashMap<(SocketAddr, Question), Message>>,
}

static FIXTURE: LazyLock<Fixture> = LazyLock::new(|| {
    let net = Internet::new();
    for (apex, denial) in ZONES {
        let zone = Zone::new(apex, RECORDS);
        net.add(match denial {
            Some(denial) => zone.signed(denial),
            None => zone,
        });
    }
    let mut settings = net.settings();
    settings.cache_bytes = 1 << 20;
    let runtime = Builder::new_current_thread().enable_time().build().unwrap();
    Fixture { runtime, net, settings, replies: Mutex::default() }
});

/// The results of resolving every question without tampering.
struct Baseline {
    answers: Vec<(Question, Summary)>,
    /// Every record that a server sent. An attacker can replay these, with their signatures.
    records: Vec<Record>,
}

static BASELINE: LazyLock<Baseline> = LazyLock::new(|| {
    let questions =
        ZONES.iter().flat_map(|(apex, _)| QUESTIONS.map(|text| question(&text.replace('@', apex))));
    let answer = |asked| resolve(&resolver(Vec::new()), asked).unwrap();
    let answers = questions.map(|asked| (asked.clone(), answer(asked))).collect();
    let replies = FIXTURE.replies.lock();
    let sent = replies.values().flat_map(|reply| reply.answer.iter().chain(&reply.authority));
    let mut sent: Vec<_> = sent.cloned().collect();
    // Sort, so that an input replays the same record in every run. Signatures differ between runs,
    // so only the first two bytes of the data count.
    sent.sort_by_key(|record| {
        (record.name.clone(), record.rtype.0, record.data.first_chunk::<2>().copied())
    });
    sent.dedup();
    Baseline { answers, records: sent }
});

/// One change to the replies of a resolution.
struct Mutation {
    /// The low four bits number the reply to change. If the top bit is set, all later replies are
    /// changed too, so that retrying does not help.
    replies: u8,
    /// Chooses the kind of change.
    kind: u8,
    /// Chooses the record to replay, or the byte to corrupt.
    position: usize,
    /// Chooses the section and record to change, the response code, or the bits to flip.
    value: u8,
}

impl Mutation {
    fn decode(&[replies, kind, high, low, value]: &[u8; 5]) -> Self {
        Self { replies, kind, position: u16::from_be_bytes([high, low]).into(), value }
    }

    fn applies_to(&self, reply_number: usize) -> bool {
        let first = usize::from(self.replies & 0xf);
        reply_number == first || (self.replies >= 0x80 && reply_number > first)
    }

    /// Returns the changed reply, or `None` if it no longer decodes.
    fn apply(&self, mut reply: Message) -> Option<Message> {
        let replayed = || BASELINE.records[self.position % BASELINE.records.len()].clone();
        let section = match self.value % 3 {
            0 => &mut reply.answer,
            1 => &mut reply.authority,
            _ => &mut reply.additional,
        };
        let index = usize::from(self.value / 3) % section.len().max(1);
        match self.kind % 8 {
            0 => section.push(replayed()),
            1 if !section.is_empty() => drop(section.remove(index)),
            2 => section.clear(),
            3 if !section.is_empty() => section[index].name = replayed().name,
            4 => reply.rcode = Rcode((self.value % 6).into()),
            5 => section.retain(|record| record.rtype != replayed().rtype),
            _ => {
                let mut bytes = reply.encode(MAX_MESSAGE_SIZE);
                let at = self.position % bytes.len();
                bytes[at] ^= self.value;
                return Message::decode(&bytes).ok();
            }
        }
        Some(reply)
    }
}

/// A transport that mutates the replies of the simulated name servers.
struct Forger {
    mutations: Vec<Mutation>,
    replies_sent: AtomicUsize,
}

impl Forger {
    async fn reply(&self, server: SocketAddr, query: &Message) -> Option<Message> {
        let genuine = genuine_reply(server, query.question.clone()?).await?;
        let mut reply = Message { id: query.id, ..genuine };
        let number = self.replies_sent.fetch_add(1, Relaxed);
        for mutation in self.mutations.iter().filter(|mutation| mutation.applies_to(number)) {
            reply = mutation.apply(reply)?;
        }
        // A real transport discards a reply that does not match its query.
        reply.replies_to(query).then_some(reply)
    }
}

async fn genuine_reply(server: SocketAddr, question: Question) -> Option<Message> {
    let key = (server, question.clone());
    if let Some(reply) = FIXTURE.replies.lock().get(&key) {
        return Some(reply.clone());
    }
    // Fail at once for an address without a server, where the query would wait for its timeout.
    let mut apexes = [".", "example"].into_iter().chain(ZONES.map(|(apex, _)| apex));
    if !apexes.any(|apex| FIXTURE.net.server_of(apex) == server.ip()) {
        return None;
    }
    let query = Message::query(0, Flags::NONE, question, Some(odoh_wire::Edns::new(true)));
    let reply = FIXTURE.net.exchange(server, Protocol::Tcp, &query).await.ok()?;
    // Empty the network's log of queries, which would otherwise grow for the whole run.
    FIXTURE.net.take_sent();
    FIXTURE.replies.lock().insert(key, reply.clone());
    Some(reply)
}

impl Transport for Forger {
    fn exchange<'a>(
        &'a self,
        server: SocketAddr,
        _: Protocol,
        query: &'a Message,
    ) -> BoxFuture<'a, io::Result<Message>> {
        Box::pin(
            async move { self.reply(server, query).await.ok_or(io::ErrorKind::InvalidData.into()) },
        )
    }
}

fn resolver(mutations: Vec<Mutation>) -> Resolver {
    let forger = Forger { mutations, replies_sent: AtomicUsize::new(0) };
    Resolver::new(&FIXTURE.settings, Arc::new(forger), FIXTURE.net.clone())
}

fn resolve(resolver: &Resolver, asked: Question) -> Option<Summary> {
    let resolution = FIXTURE.runtime.block_on(resolver.resolve(&asked, Options::default()));
    let Answer { rcode, authentic, records, .. } = resolution.outcome.ok()?;
    let data = records.iter().filter(|record| record.rtype != Rtype::RRSIG);
    let text = |record: &Record| format!("{} {} {}", record.name, record.rtype, record.data_text());
    let records = data.map(|record| text(record).to_lowercase()).collect();
    Some(Summary { rcode, authentic, records })
}

/// Checks that a signed name gets its true answer or none, and that no forgery is marked authentic.
pub fn check(input: &[u8]) {
    let Some((&first, rest)) = input.split_first() else { return };
    let (mutations, _) = rest.as_chunks();
    let resolver = resolver(mutations.iter().map(Mutation::decode).collect());
    // A second question about the same zone finds any forgery that the first left in the caches.
    // Bits 3 and 4 choose the zone, and the top three bits choose that question.
    let second = first / 8 * 8 + first / 32;
    for number in [first, second] {
        let (asked, expected) = &BASELINE.answers[usize::from(number) % BASELINE.answers.len()];
        if let Some(actual) = resolve(&resolver, asked.clone())
            && (actual.authentic || expected.authentic)
        {
            assert_eq!(actual, *expected, "{} {}", asked.name, asked.rtype);
        }
    }
}

/// Returns one input for each question, with one mutation.
pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |number: u8| vec![number, number % 5, number, 0, 7 * number, number / 2];
    (0..(ZONES.len() * QUESTIONS.len()) as u8).map(seed).collect()
}

//! Benchmarks of the work done for each query: sealing, opening, a cache hit and a block list
//! look-up. Run them with `cargo bench`.

#![expect(clippy::unwrap_used, reason = "fixed inputs")]

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
use futures_util::FutureExt;
use odoh::{KeyPair, Padding, Plaintext, SealedQuery, Suite};
use odoh_daemon::ConfigFile;
use odoh_dns_service::{Lookup, Service, Settings, Upstream};
use odoh_policy::{Lists, SpecialUse};
use odoh_wire::{Answer, Edns, Flags, Message, Name, Question, Record, Rtype};

fn query() -> Vec<u8> {
    let question = Question::new("www.shop.example".parse().unwrap(), Rtype::A);
    Message::query(7, Flags::RD, question, Some(Edns::new(false))).encode(512)
}

fn sealing(criterion: &mut Criterion) {
    for suite in [Suite::X25519, Suite::X_WING] {
        let key = KeyPair::generate(suite, &mut rand::rng());
        let plain = Plaintext::new(&query(), Padding::QUERY).unwrap();
        let seal = || key.config().seal(plain.clone(), &mut rand::rng()).unwrap();
        let (sealed, _) = seal();
        let open = || key.open(&SealedQuery::decode(&sealed).unwrap()).unwrap();
        criterion.bench_function(&format!("seal/{suite}"), |bencher| bencher.iter(seal));
        criterion.bench_function(&format!("open/{suite}"), |bencher| bencher.iter(open));
    }
}

/// An upstream that answers every question with the same address.
struct FixedUpstream;

impl Upstream for FixedUpstream {
    async fn resolve(&self, lookup: &Lookup, _: u32) -> Answer {
        let record = Record::address(lookup.question.name.clone(), 86_400, [192, 0, 2, 1].into());
        Answer { records: vec![record], ..Answer::default() }
    }
}

fn cache_hit(criterion: &mut Criterion) {
    let (cache, filter, access) = Default::default();
    let settings =
        Settings::load(&ConfigFile::default(), cache, &filter, access, SpecialUse::standard());
    let service = Service::new(FixedUpstream, settings.unwrap());
    let query = query();
    // The first query fills the cache. A hit then completes without waiting, so it needs no
    // runtime.
    tokio::runtime::Runtime::new().unwrap().block_on(service.answer(&query, 512));
    let hit = || service.answer(black_box(&query), 512).now_or_never().unwrap();
    criterion.bench_function("cache hit", |bencher| bencher.iter(hit));
}

fn block_list_lookup(criterion: &mut Criterion) {
    let mut lists = Lists::default();
    lists
        .block
        .extend(&(0..1_000_000).map(|n| format!("ads{}.example\n", 2 * n)).collect::<String>());
    // Half of the names are blocked. There are too many for the entries that they touch to stay in
    // the processor's caches.
    let names: Vec<Name> =
        (0..100_000).map(|n| format!("www.ads{}.example", 19 * n).parse().unwrap()).collect();
    let mut names = names.iter().cycle();
    criterion.bench_function("list look-up", |bencher| {
        bencher.iter(|| lists.blocks(names.next().unwrap()))
    });
}

fn wildcard_lookup(criterion: &mut Criterion) {
    let mut lists = Lists::default();
    let wildcards = (0..20_000).map(|n| format!("||ad{n}x*.tracker.example^\n"));
    lists.block.extend(&wildcards.collect::<String>());
    // The name has the longest literal of every wildcard, and matches none.
    let name: Name = "ad12345.cdn.tracker.example".parse().unwrap();
    criterion.bench_function("wildcard look-up", |bencher| bencher.iter(|| lists.blocks(&name)));
}

criterion_group!(benches, sealing, cache_hit, block_list_lookup, wildcard_lookup);
criterion_main!(benches);

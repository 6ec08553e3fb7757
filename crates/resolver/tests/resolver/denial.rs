//! Denial of existence: valid NSEC and NSEC3 proofs, and valid ones replayed for the wrong
//! question.

use data_encoding::BASE32_DNSSEC;
use odoh_testnet::{Denial, name, records};
use odoh_wire::{Message, Rcode, Record, Rrset, Rtype};

use crate::fixture::{Fixture, summary};

const CONTENT: &str = "www A 192.0.2.1\nalias CNAME www\nhost.empty A 192.0.2.2\n*.wild A 192.0.2.3\n\
    real.wild A 192.0.2.4\nmoved DNAME b.example.\nplain NS ns.example.";

const CHAINS: [Denial; 2] = [Denial::Nsec, Denial::NSEC3];

fn fixture_with(denial: Denial) -> Fixture {
    let mut fixture = Fixture::signed(denial, CONTENT);
    fixture.restart(|settings| settings.qname_minimisation = false);
    fixture
}

#[tokio::test(start_paused = true)]
async fn honest_proofs_validate_and_opt_out_never_gives_ad() {
    for (asked, proved, opted_out) in [
        ("www.a.example MX", "NOERROR AD", "NOERROR AD"),
        ("empty.a.example", "NOERROR AD", "NOERROR AD"),
        ("no.such.a.example", "NXDOMAIN AD", "NXDOMAIN"),
        ("zzz.a.example", "NXDOMAIN AD", "NXDOMAIN"),
        ("x.y.wild.a.example", "NOERROR AD 192.0.2.3", "NOERROR 192.0.2.3"),
        ("*.wild.a.example", "NOERROR AD 192.0.2.3", "NOERROR AD 192.0.2.3"),
        ("x.wild.a.example MX", "NOERROR AD", "NOERROR"),
        ("plain.a.example DS", "NOERROR AD", "NOERROR"),
    ] {
        for (denial, outcome) in
            [(CHAINS[0], proved), (CHAINS[1], proved), (Denial::OPT_OUT, opted_out)]
        {
            assert_eq!(fixture_with(denial).ask(asked).await, outcome, "{asked} {denial:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_signed_record_of_the_zone_denies_what_exists() {
    for denial in CHAINS {
        let mut fixture = fixture_with(denial);
        let near = [
            "@",
            "alias",
            "empty",
            "host.empty",
            "moved",
            "ns",
            "plain",
            "wild",
            "*.wild",
            "real.wild",
            "www",
        ];
        let at = |label: &str| format!("{label}.a.example").replace("@.", "");
        // Collect the zone's whole chain, as an attacker could, by asking for a missing type at
        // each name. `alias` would answer with its CNAME, so its record comes from the span after
        // it.
        let mut whole_chain: Vec<Record> = Vec::new();
        for label in near.into_iter().filter(|label| *label != "alias").chain(["aliaz"]) {
            let authority =
                fixture.net.honest_reply("a.example", &format!("{} DS", at(label))).authority;
            whole_chain.extend(authority);
        }
        whole_chain = Rrset::group(whole_chain).iter().flat_map(Rrset::records).collect();
        for (asked, rcode) in [
            ("www.a.example A", Rcode::NOERROR),
            ("www.a.example A", Rcode::NXDOMAIN),
            ("www.a.example ANY", Rcode::NOERROR),
            ("alias.a.example A", Rcode::NOERROR),
            ("x.wild.a.example A", Rcode::NOERROR),
            ("x.wild.a.example A", Rcode::NXDOMAIN),
            ("x.moved.a.example A", Rcode::NXDOMAIN),
            ("plain.a.example A", Rcode::NOERROR),
            ("x.plain.a.example A", Rcode::NXDOMAIN),
            ("absent.a.example A", Rcode::NOERROR),
        ] {
            let authority = whole_chain.clone();
            fixture.tamper_with(asked, move |reply| {
                reply.rcode = rcode;
                reply.answer.clear();
                reply.authority = authority.clone();
            });
            fixture.restart(|settings| settings.qname_minimisation = false);
            assert_eq!(fixture.ask(asked).await, "SERVFAIL EDE 12", "{asked} {rcode} {denial:?}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn nxdomain_for_an_empty_non_terminal_becomes_nodata_and_cuts_nothing() {
    for denial in CHAINS {
        let fixture = Fixture::signed(denial, CONTENT);
        fixture.tamper_with("empty.a.example", |reply| reply.rcode = Rcode::NXDOMAIN);
        assert_eq!(fixture.ask("host.empty.a.example").await, "NOERROR AD 192.0.2.2");
        assert_eq!(fixture.ask("empty.a.example").await, "NOERROR AD");
    }
}

#[tokio::test(start_paused = true)]
async fn a_wildcard_replayed_over_a_real_name_or_without_its_proof_is_bogus() {
    for denial in CHAINS {
        let fixture = fixture_with(denial);
        let mut replay = fixture.net.honest_reply("a.example", "x.wild.a.example");
        replay.answer.iter_mut().for_each(|record| record.name = name("real.wild.a.example"));
        fixture.tamper_with("real.wild.a.example", move |reply| {
            *reply = Message { id: reply.id, question: reply.question.take(), ..replay.clone() }
        });
        assert_eq!(fixture.ask("real.wild.a.example").await, "SERVFAIL EDE 12");
        fixture.tamper_with("x.wild.a.example", |reply| reply.authority.clear());
        assert_eq!(fixture.ask("x.wild.a.example").await, "SERVFAIL EDE 12");
    }
}

#[tokio::test(start_paused = true)]
async fn a_wildcards_own_nsec_cannot_be_moved_to_another_name() {
    let fixture = fixture_with(Denial::Nsec);
    let mut moved = fixture.net.honest_reply("a.example", "*.wild.a.example MX").authority;
    moved
        .iter_mut()
        .filter(|record| record.name.is_wildcard())
        .for_each(|record| record.name = name("real.wild.a.example"));
    fixture.tamper_with("real.wild.a.example MX", move |reply| reply.authority = moved.clone());
    assert_eq!(fixture.ask("real.wild.a.example MX").await, "SERVFAIL EDE 12");
}

/// Answers `asked` with one NSEC record that the zone has really signed.
fn deny_with(fixture: &Fixture, asked: &str, rcode: Rcode, nsec: &str) {
    let mut set = Rrset::group(records(nsec)).remove(0);
    let now = odoh_resolver::Clock::unix_time(&*fixture.net) as u32;
    set.signatures = vec![
        fixture.net.edit("a.example", |zone| zone.keys[0].sign(&set, &zone.apex, (now, now + 999))),
    ];
    fixture.tamper_with(asked, move |reply| {
        reply.rcode = rcode;
        reply.authority.splice(2.., set.records());
    });
}

#[tokio::test(start_paused = true)]
async fn compact_denial_is_nodata_and_an_nsec_may_not_reach_out_of_its_zone() {
    let fixture = fixture_with(Denial::Nsec);
    deny_with(
        &fixture,
        "no.a.example",
        Rcode::NOERROR,
        r"no.a.example. NSEC \000.no.a.example. RRSIG NSEC TYPE128",
    );
    assert_eq!(fixture.ask("no.a.example").await, "NOERROR AD");
    deny_with(
        &fixture,
        "other.a.example",
        Rcode::NXDOMAIN,
        "a.example. NSEC z.example. SOA NS RRSIG NSEC",
    );
    assert_eq!(fixture.ask("other.a.example").await, "SERVFAIL EDE 12");
}

#[tokio::test(start_paused = true)]
async fn the_child_cannot_deny_its_own_ds() {
    let fixture = fixture_with(Denial::Nsec);
    let child_denial = fixture.net.honest_reply("a.example", "a.example DS").authority;
    fixture.net.tamper(fixture.net.server_of("example"), move |sent, reply| {
        match sent.question.rtype {
            Rtype::DS => Some(Message { answer: vec![], authority: child_denial.clone(), ..reply }),
            _ => Some(reply),
        }
    });
    assert!(fixture.ask("a.example DS").await.starts_with("SERVFAIL"));
}

#[tokio::test(start_paused = true)]
async fn over_150_iterations_is_insecure_without_a_hash_but_only_if_signed() {
    let fixture = fixture_with(Denial::Nsec3 { iterations: 151, salt_length: 0, opt_out: false });
    let costly = fixture.resolve("no.a.example").await;
    assert_eq!((costly.cost.nsec3_hashes, summary(costly).as_str()), (0, "NXDOMAIN EDE 27"));
    fixture.tamper_with("other.a.example", |reply| reply.authority.truncate(3));
    assert_eq!(fixture.ask("other.a.example").await, "SERVFAIL EDE 10");
}

/// Returns an NSEC3 record for `www.a.example` that lists only TXT. It ends one after the name's
/// hash.
fn minimal_nsec3(fixture: &Fixture) -> String {
    let honest = fixture.net.honest_reply("a.example", "www.a.example MX").authority;
    let owner = &honest.iter().find(|record| record.rtype == Rtype::NSEC3).unwrap().name;
    let mut hash = BASE32_DNSSEC.decode(owner.labels().next().unwrap()).unwrap();
    let start = BASE32_DNSSEC.encode(&hash);
    hash[19] += 1;
    format!("{start}.a.example. NSEC3 1 0 0 - {} TXT", BASE32_DNSSEC.encode(&hash))
}

#[tokio::test(start_paused = true)]
async fn a_denial_of_a_single_name_is_not_reused_for_other_types() {
    let nsec3 = fixture_with(Denial::NSEC3);
    let minimal = minimal_nsec3(&nsec3);
    for (fixture, denial) in [
        (fixture_with(Denial::Nsec), r"www.a.example. NSEC \000.www.a.example. TXT"),
        (fixture_with(Denial::Nsec), r"www.a.example. NSEC www\000.a.example. TXT"),
        (nsec3, &minimal),
    ] {
        deny_with(&fixture, "www.a.example AAAA", Rcode::NOERROR, denial);
        assert_eq!(fixture.ask("www.a.example AAAA").await, "NOERROR AD", "{denial}");
        assert_eq!(fixture.resolve("www.a.example AAAA").await.cost.sends, 0);
        assert_eq!(fixture.ask("www.a.example").await, "NOERROR AD 192.0.2.1", "{denial}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_nxdomain_for_a_single_name_is_not_reused_for_other_types_or_names() {
    let fixture = Fixture::signed(Denial::Nsec, "www A 192.0.2.1\nhost.www A 192.0.2.2");
    let denial = r"a.example. NSEC www\000.a.example. SOA NS";
    deny_with(&fixture, "www.a.example AAAA", Rcode::NXDOMAIN, denial);
    assert_eq!(fixture.ask("www.a.example AAAA").await, "NXDOMAIN AD");
    assert_eq!(fixture.ask("www.a.example").await, "NOERROR AD 192.0.2.1");
    assert_eq!(fixture.ask("host.www.a.example").await, "NOERROR AD 192.0.2.2");
}

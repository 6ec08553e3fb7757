//! Validation of another resolver's answers, which may be forged.

use futures_util::future::BoxFuture;
use odoh_resolver::{Forwarder, Options, StubValidator};
use odoh_testnet::{Denial, Zone, question, records};
use odoh_wire::{Answer, ErrorCode, Name, Question, Rcode};

use crate::fixture::{Fixture, WWW, describe};

const ZONE: &str = "www A 192.0.2.1\nalias CNAME www\nout CNAME www.plain.example.\n*.wild CNAME www\nd DNAME a.example.";

type Tamper<'a> = &'a (dyn Fn(&mut Answer) + Sync);

/// A real resolver whose answer to one question is altered in transit. It always claims AD.
struct TamperingForwarder<'a> {
    fixture: &'a Fixture,
    altered: Question,
    tamper: Tamper<'a>,
}

impl Forwarder for TamperingForwarder<'_> {
    fn ask<'a>(&'a self, question: Question, _: &'a Name) -> BoxFuture<'a, Answer> {
        Box::pin(async move {
            let options = Options { checking_disabled: true, min_ttl_left: 0 };
            let mut answer =
                self.fixture.resolver.resolve(&question, options).await.outcome.unwrap();
            answer.authentic = true;
            if question == self.altered {
                (self.tamper)(&mut answer);
            }
            answer
        })
    }
}

fn fixture(denial: Denial) -> Fixture {
    Fixture::with([Zone::new("a.example", ZONE).signed(denial), Zone::new("plain.example", WWW)])
}

/// Validates the answer to `asked`, while `tamper` changes the forwarder's answer to `altered`.
async fn check(fixture: &Fixture, asked: &str, altered: &str, tamper: Tamper<'_>) -> String {
    let validator = StubValidator::new(&fixture.net.settings(), fixture.net.clone());
    let forwarder = TamperingForwarder { fixture, altered: question(altered), tamper };
    describe(validator.resolve(&question(asked), Options::default(), &forwarder).await)
}

#[tokio::test(start_paused = true)]
async fn an_honest_resolver_gets_our_own_verdicts_whatever_its_ad_flag() {
    for fixture in [Denial::Nsec, Denial::NSEC3].map(fixture) {
        for asked in [
            "www.a",
            "no.a",
            "alias.a",
            "x.wild.a",
            "www.d.a",
            "no.d.a",
            "out.a",
            "www.plain",
            "no.plain",
            "a",
        ] {
            for asked in ["A", "AAAA", "DS"].map(|rtype| format!("{asked}.example {rtype}")) {
                assert_eq!(
                    check(&fixture, &asked, ".", &|_| ()).await,
                    fixture.ask(&asked).await,
                    "{asked}"
                );
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn no_forged_answer_about_a_signed_zone_is_accepted() {
    let fixture = fixture(Denial::NSEC3);
    let www = "www.a.example";
    let resolve = async |asked| fixture.resolve(asked).await.outcome.unwrap();
    let denial = resolve("no.a.example").await;
    let unsigned = resolve("plain.example DS").await;
    let forged = || records("www.a.example. A 203.0.113.66");
    let tamperings: [(&str, Tamper<'_>); 6] = [
        (www, &|answer| answer.records[0] = forged().remove(0)),
        (www, &|answer| answer.records = forged()),
        (www, &|answer| *answer = Answer { rcode: Rcode::NXDOMAIN, ..Answer::default() }),
        (www, &|answer| *answer = denial.clone()),
        ("a.example DS", &|answer| *answer = unsigned.clone()),
        ("a.example DNSKEY", &|answer| answer.records.clear()),
    ];
    for (index, (altered, tamper)) in tamperings.into_iter().enumerate() {
        let verdict = check(&fixture, www, altered, tamper).await;
        assert!(verdict.starts_with("SERVFAIL EDE "), "forgery {index}: {verdict}");
    }
    let padded =
        |answer: &mut Answer| answer.records.extend(records("other.a.example. A 203.0.113.66"));
    assert_eq!(check(&fixture, www, www, &padded).await, "NOERROR AD 192.0.2.1");
    // A forged alias target makes the validator ask for the target itself, and that answer is
    // intact.
    let cut = |answer: &mut Answer| answer.records.splice(2.., forged()).for_each(drop);
    assert_eq!(
        check(&fixture, "alias.a.example", "alias.a.example", &cut).await,
        "NOERROR AD www.a.example. 192.0.2.1"
    );
}

#[tokio::test(start_paused = true)]
async fn an_outage_keeps_the_forwarders_extended_error() {
    let fixture = fixture(Denial::Nsec);
    let reason = ErrorCode::NETWORK_ERROR.because("");
    let fail = |answer: &mut Answer| *answer = Answer::error(Rcode::SERVFAIL, reason.clone());
    for altered in ["www.a.example", ". DNSKEY"] {
        assert_eq!(check(&fixture, "www.a.example", altered, &fail).await, "SERVFAIL EDE 23");
    }
}

#[tokio::test(start_paused = true)]
async fn the_root_key_sentinel_reports_the_stub_validators_own_anchor() {
    let fixture = fixture(Denial::Nsec);
    let tag = fixture.net.edit(".", |root| root.keys[0].tag());
    for (claim, expected) in [("is", "NOERROR AD"), ("not", "SERVFAIL EDE 0")] {
        let asked = format!("root-key-sentinel-{claim}-ta-{tag:05}.wild.a.example");
        assert!(check(&fixture, &asked, ".", &|_| {}).await.starts_with(expected));
    }
}

//! Signatures and the chain of trust.

use std::time::Duration;

use odoh_resolver::Options;
use odoh_testnet::{Denial, Key, Zone, name, question, records};
use odoh_wire::dnssec::Dnskey;
use odoh_wire::{Flags, Rcode, Record, Rrset, Rtype};

use crate::fixture::{Fixture, WWW, sleep_secs, summary};

const SECURE: &str = "NOERROR AD 192.0.2.1";

/// Replaces the DS record of `a.example` with the records that `change` makes from its data.
fn replace_ds(fixture: &Fixture, change: impl Fn(Vec<u8>) -> Vec<Vec<u8>>) {
    let good = fixture.net.anchor("a.example").remove(0);
    fixture.net.edit("example", |zone| {
        zone.remove("a.example DS");
        zone.extend(
            change(good.data.to_vec())
                .into_iter()
                .map(|data| Record { data: data.into(), ..good.clone() }),
        );
    });
}

#[tokio::test(start_paused = true)]
async fn each_fault_has_its_extended_error() {
    type Fault = fn(&Fixture);
    let faults: [(Fault, u16); 8] = [
        (
            |fixture| {
                fixture.tamper_with("www.a.example", |reply| {
                    reply.answer[0].data = vec![203, 0, 113, 66].into()
                })
            },
            6,
        ),
        (|fixture| fixture.net.edit("a.example", |zone| zone.validity = (-86_400, -1)), 7),
        (|fixture| fixture.net.edit("a.example", |zone| zone.validity = (90_000, 9_000_000)), 8),
        (|fixture| fixture.net.edit("a.example", |zone| zone.keys = vec![Key::generate()]), 9),
        (
            |fixture| {
                fixture.tamper_with("a.example DNSKEY", |reply| reply.rcode = Rcode::SERVFAIL)
            },
            22,
        ),
        (|fixture| fixture.tamper_with("www.a.example", |reply| reply.answer.truncate(1)), 10),
        (
            |fixture| {
                let mut flagless = Key::generate();
                flagless.flags = 0;
                fixture.net.edit("a.example", |zone| zone.keys.insert(0, flagless));
            },
            11,
        ),
        (
            |fixture| {
                let denial = fixture.net.honest_reply("a.example", "www.a.example MX").authority;
                fixture.tamper_with("www.a.example", move |reply| {
                    reply.answer.clear();
                    reply.authority = denial.clone();
                });
            },
            12,
        ),
    ];
    for (fault, code) in faults {
        let fixture = Fixture::signed(Denial::Nsec, WWW);
        fault(&fixture);
        assert_eq!(fixture.ask("www.a.example").await, format!("SERVFAIL EDE {code}"));
    }
}

#[tokio::test(start_paused = true)]
async fn cd_gets_bogus_data_without_ad_and_others_still_get_servfail() {
    let fixture = Fixture::with([Zone::new("a.example", WWW)
        .signed(Denial::Nsec)
        .with_bad_signature("www.a.example")]);
    let checking_disabled = Options { checking_disabled: true, ..Options::default() };
    let unchecked = fixture.resolver.resolve(&question("www.a.example"), checking_disabled).await;
    assert_eq!(summary(unchecked), "NOERROR 192.0.2.1 EDE 6");
    sleep_secs(59).await;
    let cached = fixture.resolve("www.a.example").await;
    assert_eq!((cached.cost.sends, summary(cached).as_str()), (0, "SERVFAIL EDE 6"));
    sleep_secs(2).await;
    assert_ne!(fixture.resolve("www.a.example").await.cost.sends, 0);
}

#[tokio::test(start_paused = true)]
async fn an_upstream_ad_flag_is_ignored() {
    let fixture = Fixture::unsigned(WWW);
    fixture.tamper_with("www.a.example", |reply| reply.flags = reply.flags | Flags::AD);
    assert_eq!(fixture.ask("www.a.example").await, "NOERROR 192.0.2.1");
}

#[tokio::test(start_paused = true)]
async fn case_order_repeats_and_a_lowered_ttl_do_not_break_a_signature() {
    let fixture = Fixture::signed(Denial::Nsec, "@ MX 1 mail\n@ MX 2 post");
    fixture.tamper_with("a.example MX", |reply| {
        let changed = "a.example. 7 MX 2 POST.a.Example.\na.example. 7 MX 1 Mail.A.example.\na.example. MX 1 mail.a.example.";
        reply.answer.splice(..2, records(changed));
    });
    assert!(
        fixture
            .ask("a.example MX")
            .await
            .starts_with("NOERROR AD 2 POST.a.Example. 1 Mail.A.example.")
    );
}

#[tokio::test(start_paused = true)]
async fn the_key_that_the_ds_names_must_itself_sign_the_key_set() {
    let fixture = Fixture::signed(Denial::Nsec, WWW);
    fixture.net.edit("a.example", |zone| {
        zone.standby_keys = std::mem::replace(&mut zone.keys, vec![Key::generate()])
    });
    assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 9");
}

/// Replaces the signature over `www.a.example A` with those that `sign` makes.
fn resign(fixture: &Fixture, sign: impl Fn(&Rrset, (u32, u32)) -> Vec<odoh_wire::Rdata>) {
    let mut set = Rrset::group(records("www.a.example. A 192.0.2.1")).remove(0);
    let now = odoh_resolver::Clock::unix_time(&*fixture.net) as u32;
    set.signatures = sign(&set, (now - 60, now + 86_400));
    fixture.tamper_with("www.a.example", move |reply| reply.answer = set.records().collect());
}

#[tokio::test(start_paused = true)]
async fn one_good_signature_among_bad_ones_suffices() {
    let fixture = Fixture::signed(Denial::Nsec, WWW);
    let key = fixture.net.edit("a.example", |zone| zone.keys[0].clone());
    let apex = name("a.example");
    resign(&fixture, |set, times| {
        vec![
            Key::generate().sign(set, &apex, times),
            key.sign(set, &apex, (1, 2)),
            key.sign(set, &apex, times),
        ]
    });
    assert_eq!(fixture.ask("www.a.example").await, SECURE);
}

#[tokio::test(start_paused = true)]
async fn a_revoked_key_signs_no_data() {
    let fixture = Fixture::signed(Denial::Nsec, WWW);
    let revoked = Key::generate().revoked();
    assert!(Dnskey::parse(&revoked.dnskey()).unwrap().has(Dnskey::REVOKED));
    fixture.net.edit("a.example", |zone| zone.standby_keys.push(revoked.clone()));
    resign(&fixture, |set, times| vec![revoked.sign(set, &name("a.example"), times)]);
    assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 9");
}

#[tokio::test(start_paused = true)]
async fn another_zones_signature_neither_validates_nor_downgrades() {
    for signer in ["signed.example", "plain.example", "www.a.example"] {
        let other = Zone::new("signed.example", "").signed(Denial::Nsec);
        let key = other.keys[0].clone();
        let fixture = Fixture::with([
            Zone::new("a.example", WWW).signed(Denial::Nsec),
            other,
            Zone::new("plain.example", ""),
        ]);
        resign(&fixture, |set, times| vec![key.sign(set, &name(signer), times)]);
        assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 6", "{signer}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_stripped_ds_record_is_no_downgrade() {
    let fixture = Fixture::signed(Denial::Nsec, WWW);
    fixture.net.edit("a.example", |zone| zone.keys.clear());
    fixture.net.tamper(fixture.net.server_of("example"), |sent, mut reply| {
        if sent.question.rtype != Rtype::DNSKEY {
            reply.answer.clear();
            reply.authority.retain(|record| record.rtype == Rtype::NS);
        }
        Some(reply)
    });
    assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 12");
}

#[tokio::test(start_paused = true)]
async fn only_unsupported_ds_records_make_a_zone_insecure() {
    fn changed(ds: &[u8], at: usize, to: u8) -> Vec<u8> {
        [&ds[..at], &[to], &ds[at + 1..]].concat()
    }
    type Change = fn(Vec<u8>) -> Vec<Vec<u8>>;
    // Byte 2 of a DS record is its algorithm, where 3 is DSA. Byte 3 is its digest type.
    let cases: [(Change, &str); 3] = [
        (|ds| vec![changed(&ds, 2, 3)], "NOERROR 192.0.2.1 EDE 1"),
        (|ds| vec![changed(&ds, 3, 99)], "NOERROR 192.0.2.1 EDE 2"),
        (|ds| vec![changed(&ds, 2, 3), changed(&ds, 3, 99), ds], SECURE),
    ];
    for (change, outcome) in cases {
        let fixture = Fixture::signed(Denial::Nsec, WWW);
        replace_ds(&fixture, change);
        assert_eq!(fixture.ask("www.a.example").await, outcome);
    }
}

#[tokio::test(start_paused = true)]
async fn a_sha1_ds_counts_only_when_there_is_no_stronger_one() {
    use sha1::Digest;
    for (beside_wrong_sha256, outcome) in [(false, SECURE), (true, "SERVFAIL EDE 9")] {
        let fixture = Fixture::signed(Denial::Nsec, WWW);
        let key = fixture.net.edit("a.example", |zone| zone.keys[0].dnskey());
        let digest = sha1::Sha1::digest([name("a.example").wire(), &key].concat());
        replace_ds(&fixture, |ds| {
            let wrong = beside_wrong_sha256.then(|| [&ds[..4], &[0; 32]].concat());
            wrong.into_iter().chain([[&ds[..3], &[1], &digest[..]].concat()]).collect()
        });
        assert_eq!(fixture.ask("www.a.example").await, outcome);
    }
}

#[tokio::test(start_paused = true)]
async fn the_sha1_switch_makes_algorithms_5_and_7_insecure() {
    for algorithm in [5, 7] {
        let mut fixture = Fixture::signed(Denial::Nsec, WWW);
        replace_ds(&fixture, |ds| vec![[&ds[..2], &[algorithm], &ds[3..]].concat()]);
        assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 9");
        fixture.restart(|settings| settings.validate_sha1 = false);
        assert_eq!(fixture.ask("www.a.example").await, "NOERROR 192.0.2.1 EDE 1");
    }
}

#[tokio::test(start_paused = true)]
async fn an_anchor_that_we_cannot_use_fails_closed() {
    let mut fixture = Fixture::unsigned(WWW);
    fixture.restart(|settings| {
        settings.trust_anchors = records(&format!("a.example. DS 1 3 1 {}", "00".repeat(20)));
        assert_eq!(settings.unusable_anchors(), [name("a.example")]);
    });
    assert_eq!(fixture.ask("www.a.example").await, "SERVFAIL EDE 9");
}

#[tokio::test(start_paused = true)]
async fn a_signature_may_be_a_little_early_and_times_wrap_around() {
    let fixture = Fixture::signed(Denial::Nsec, WWW);
    fixture.net.edit("a.example", |zone| zone.validity = (3_000, 86_400));
    assert_eq!(fixture.ask("www.a.example").await, SECURE);

    let to_wrap = (1 << 32) - odoh_resolver::Clock::unix_time(&*fixture.net);
    // Tokio's timers reach about two years ahead.
    for _ in 0..100 {
        tokio::time::advance(Duration::from_secs(to_wrap / 100)).await;
    }
    assert_eq!(fixture.ask("www.a.example").await, SECURE);
}

#[tokio::test(start_paused = true)]
async fn a_ttl_is_capped_by_the_signed_one_and_by_the_expiry_even_under_a_floor() {
    let mut fixture = Fixture::signed(Denial::Nsec, WWW);
    let ttl = async |fixture: &Fixture| {
        fixture.resolve("www.a.example").await.outcome.unwrap().records[0].ttl
    };
    fixture.tamper_with("www.a.example", |reply| {
        reply.answer.iter_mut().for_each(|record| record.ttl = 9_000)
    });
    assert_eq!(ttl(&fixture).await, 300);
    fixture.net.edit("a.example", |zone| zone.validity = (-3_600, 40));
    fixture.restart(|settings| settings.ttl.min = 600);
    assert_eq!(ttl(&fixture).await, 40);
}

#[tokio::test(start_paused = true)]
async fn the_cname_under_a_dname_is_synthesised_again() {
    let fixture =
        Fixture::signed(Denial::Nsec, "old DNAME new\nwww.new A 192.0.2.1\nevil A 203.0.113.66");
    fixture.tamper_with("www.old.a.example", |reply| {
        reply.answer[2] = records("www.old.a.example. CNAME evil.a.example.").remove(0)
    });
    assert_eq!(
        fixture.ask("www.old.a.example").await,
        "NOERROR AD new.a.example. www.new.a.example. 192.0.2.1"
    );
}

#[tokio::test(start_paused = true)]
async fn a_negative_anchor_ends_validation_until_a_deeper_anchor() {
    let bad = |apex: &str| {
        Zone::new(apex, WWW).signed(Denial::Nsec).with_bad_signature(&format!("www.{apex}"))
    };
    let mut fixture = Fixture::with([bad("a.example"), bad("b.a.example")]);
    let deeper = fixture.net.anchor("b.a.example");
    fixture.restart(|settings| {
        settings.insecure_zones = vec![name("a.example")];
        settings.trust_anchors.extend(deeper);
    });
    assert_eq!(fixture.ask("www.a.example").await, "NOERROR 192.0.2.1");
    assert_eq!(fixture.ask("www.b.a.example").await, "SERVFAIL EDE 6");
}

#[tokio::test(start_paused = true)]
async fn zone_cuts_are_found_when_one_server_hosts_parent_and_child() {
    let fixture = Fixture::signed(Denial::NSEC3, "");
    fixture.net.add(Zone::new("b.deep.a.example", WWW).signed(Denial::Nsec));
    fixture.net.add(Zone::new("c.b.deep.a.example", WWW));
    fixture.net.serve_from("b.deep.a.example", fixture.server());
    fixture.net.serve_from("c.b.deep.a.example", fixture.server());
    assert_eq!(fixture.ask("www.c.b.deep.a.example").await, "NOERROR 192.0.2.1");
    assert_eq!(fixture.ask("www.b.deep.a.example").await, SECURE);
}

#[tokio::test(start_paused = true)]
async fn an_unsigned_dname_cannot_redirect_a_name_under_its_own_anchor() {
    let mut fixture = Fixture::with([
        Zone::new("a.example", "@ DNAME evil.example."),
        Zone::new("evil.example", "* A 203.0.113.66"),
    ]);
    fixture.restart(|settings| {
        settings.trust_anchors = vec![Key::generate().ds(&name("island.a.example"))]
    });
    assert_eq!(fixture.ask("www.island.a.example").await, "SERVFAIL EDE 6");
}

//! Sealed queries, and what a relay can tell from the responses.

use odoh::{Config, KeyPair, Padding, Plaintext, Suite};
use odoh_transport::client::Fetch;
use odoh_wire::{Flags, Rcode};

use crate::{Fixture, query};

#[tokio::test(flavor = "multi_thread")]
async fn sealed_answers_are_padded_200s_that_match_plain_dns_and_are_not_logged() {
    let fixture = Fixture::new();
    let target = fixture.start();
    let key = target.key().await;
    for (asked, rcode, authentic, code) in [
        ("www.a.example", Rcode::NOERROR, true, None),
        ("no.a.example", Rcode::NXDOMAIN, true, None),
        ("bad.a.example", Rcode::SERVFAIL, false, Some(6)),
        ("ads.a.example", Rcode::NXDOMAIN, false, Some(15)),
        ("cloaked.a.example", Rcode::NXDOMAIN, false, Some(15)),
    ] {
        let plain = target.plain(asked).await;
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
    for (sample, count) in [
        (r#"odoh_dns_queries_total{transport="odoh",rcode="NXDOMAIN"}"#, 3.0),
        (r#"odoh_dns_queries_total{transport="udp",rcode="SERVFAIL"}"#, 1.0),
        (r#"odoh_dns_replies_total{source="blocked",rcode="NXDOMAIN"}"#, 4.0),
        (r#"odoh_dns_replies_total{source="cache",rcode="NOERROR"}"#, 1.0),
        (r#"odoh_dns_verdicts_total{verdict="secure"}"#, 3.0),
        (r#"odoh_dns_verdicts_total{verdict="bogus"}"#, 2.0),
        (r#"odoh_dns_response_seconds_bucket{le="+Inf"}"#, 10.0),
    ] {
        assert_eq!(target.metric(sample), count, "{sample}");
    }
    assert!(
        target.metric("odoh_dns_cache_bytes") > 0.0
            && target.metric("odoh_resolver_cache_bytes") > 0.0
    );
    let log = target.stop();
    assert!(!log.contains("a.example"), "{log}");
}

#[tokio::test(flavor = "multi_thread")]
async fn each_bad_request_has_its_status() {
    let fixture = Fixture::new();
    let target = fixture.start();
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
        [400, 404]
    );
}

#[tokio::test]
async fn head_gets_the_length_and_no_body() {
    let fixture = Fixture::new();
    let target = fixture.start();
    let url = format!("{}/odohconfigs", target.base_url).parse().unwrap();
    let head = target.send(Fetch::new(http::Method::HEAD, url, Default::default())).await;
    let whole = target.get("/odohconfigs").await;
    assert_eq!(
        (&head.headers()["content-length"], head.body().len()),
        (&whole.body().len().into(), 0)
    );
}

//! Rules that depend on the type of a query or on the addresses in its answer.

use super::*;

#[tokio::test]
async fn an_answer_is_blocked_by_its_address_unless_its_name_is_allowed() {
    let site = Site::new(&[]);
    let fixture = Fixture::start(&site, "");
    assert_eq!(fixture.ask("a.example").await, FROM_UPSTREAM);
    let config = "filter = { block_rules = ['198.41.*'], allow_rules = ['b.example'] }";
    fixture.service.reload(settings(&site, config).unwrap());
    // The first answer is already in the cache.
    assert_eq!(fixture.ask("a.example").await, BLOCKED);
    assert_eq!(fixture.ask("c.example").await, BLOCKED);
    assert_eq!(fixture.ask("b.example").await, FROM_UPSTREAM);
    assert_eq!(fixture.ask("198.41.private").await, "NOERROR AD 10.0.0.1");
    let explanation = fixture.explain("a.example");
    assert!(explanation.contains("line 1: the addresses in 198.41.0.0/16"), "{explanation}");
}

#[tokio::test]
async fn a_rule_for_one_type_does_not_deny_that_the_name_exists() {
    let site = Site::new(&[]);
    let rules =
        "filter.block_rules = ['||a.example^$dnstype=AAAA', '||ads.example^$dnstype=~CNAME']";
    let fixture = Fixture::start(&site, rules);
    assert_eq!(fixture.ask("a.example AAAA").await, "NOERROR EDE 15");
    assert_eq!(fixture.ask("a.example").await, FROM_UPSTREAM);
    assert_eq!(fixture.ask("ads.example").await, BLOCKED);
    assert_eq!(fixture.ask("x.cloak").await, "NOERROR AD ads.example. 198.41.0.1");
}

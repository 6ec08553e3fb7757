//! Replies that need no other server: blocked names and local names.

use std::time::Duration;

use super::*;

#[tokio::test(flavor = "multi_thread")]
async fn the_blocked_answer_is_as_configured_also_through_an_alias() {
    let site = Site::new(&[]);
    site.write("ads", "ads.example");
    for (answer, asked, expected) in [
        ("nxdomain", "ads.example", BLOCKED),
        ("refused", "ads.example", "REFUSED EDE 15"),
        ("null", "ads.example", "NOERROR 0.0.0.0 EDE 15"),
        ("null", "ads.example AAAA", "NOERROR :: EDE 15"),
        ("null", "ads.example HTTPS", "NOERROR EDE 15"),
        ("null", "www.cloak", "NOERROR 0.0.0.0 EDE 15"),
    ] {
        let fixture = Fixture::start(
            &site,
            &format!("filter = {{ block = ['ads'], blocked_answer = '{answer}' }}"),
        );
        assert_eq!(fixture.ask(asked).await, expected, "{answer} {asked}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pause_lets_names_through_and_ends_by_itself() {
    let site = Site::new(&[]);
    site.write("ads", "# ads\nads.example");
    let fixture = Fixture::start(&site, "filter.block = ['ads']");
    fixture.service.pause_blocking(Duration::from_secs(600));
    assert_eq!(
        [fixture.ask("ads.example").await, fixture.ask("www.cloak").await],
        [FROM_UPSTREAM, "NOERROR AD ads.example. 198.41.0.1"]
    );
    assert!(fixture.explain("ads.example").contains("paused"));
    fixture.service.pause_blocking(Duration::from_millis(50));
    odoh_testnet::eventually(async || fixture.ask("www.cloak").await == BLOCKED).await;
    let explanation = fixture.explain("www.cloak");
    assert!(
        explanation.contains("is blocked\n  It leads to ads.example.")
            && explanation.contains("ads, line 2: "),
        "{explanation}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reload_drops_no_query_and_shows_no_gap() {
    let site = Site::new(&[]);
    site.write("one", "ads.example\none.example");
    site.write("two", "two.example\nads.example");
    let fixture = Fixture::start(&site, "filter.block = ['one']");
    let service = fixture.service.clone();
    let fresh = (0..200).map(|n| format!("filter.block = ['{}']", ["one", "two"][n % 2]));
    let fresh: Vec<_> = fresh.map(|config| settings(&site, &config).unwrap()).collect();
    let reloads = std::thread::spawn(move || {
        for settings in fresh {
            service.reload(settings);
            std::thread::sleep(Duration::from_millis(1));
        }
    });
    while !reloads.is_finished() {
        assert_eq!(
            [fixture.ask("ads.example").await, fixture.ask("www.example").await],
            [BLOCKED, FROM_UPSTREAM]
        );
    }
    assert_eq!(
        [fixture.ask("one.example").await, fixture.ask("two.example").await],
        [FROM_UPSTREAM, BLOCKED]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn rebinding_protection_has_exceptions() {
    let config = "filter = { rebind_protection = true, rebind_exceptions = ['plex.private'] }";
    let fixture = Fixture::start(&Site::new(&[]), config);
    assert_eq!(fixture.ask("evil.private").await, "NOERROR EDE 15");
    assert_eq!(fixture.ask("a.plex.private").await, "NOERROR AD 10.0.0.1");
}

#[tokio::test(flavor = "multi_thread")]
async fn local_names_come_first_and_a_local_alias_can_lead_to_a_public_name() {
    let site = Site::new(&[]);
    site.write("ads", "ads.example\nmine.example");
    site.write("hosts", b"\xef\xbb\xbf192.168.1.5\tNAS.home.arpa. # caf\xe9\r\n");
    site.write("wanted", "ok.lan");
    site.write("zone", "$ORIGIN lan.\nsvc HTTPS 1 . alpn=h2\n@ CAA 0 issue \"ca.example\"");
    let config = r#"filter = { block = ["ads"], allow = ["wanted"] }
        [local]
        hosts_files = ["hosts"]
        record_files = ["zone"]
        records = [
            "mine.example A 10.0.0.2",
            "*.a.b.internal 5 TXT hello",
            "out.lan CNAME www.example",
            "ad.lan CNAME ads.example",
            "me.lan CNAME localhost",
            "ok.lan CNAME ads.example",
            "*.Bücher.lan TXT \"a.b\"",
        ]"#;
    let fixture = Fixture::start(&site, config);
    for (asked, expected) in [
        ("nas.home.arpa", "NOERROR 192.168.1.5"),
        ("nas.home.arpa AAAA", "NOERROR"),
        ("tv.home.arpa", "NXDOMAIN"),
        ("5.1.168.192.in-addr.arpa PTR", "NOERROR nas.home.arpa."),
        ("mine.example", "NOERROR 10.0.0.2"),
        ("x.a.b.internal TXT", "NOERROR \"hello\""),
        ("b.internal", "NOERROR"),
        ("svc.lan HTTPS", "NOERROR 1 . alpn=h2"),
        ("lan CAA", "NOERROR 0 issue \"ca.example\""),
        ("me.lan", "NOERROR localhost. 127.0.0.1"),
        ("ad.lan", BLOCKED),
        ("ok.lan", "NOERROR ads.example. 198.41.0.1"),
        ("a.xn--bcher-kva.lan TXT", "NOERROR \"a.b\""),
        ("out.lan", "NOERROR www.example. 198.41.0.1"),
        ("out.lan", "NOERROR www.example. 198.41.0.1"),
        ("www.example", FROM_UPSTREAM),
    ] {
        assert_eq!(fixture.ask(asked).await, expected, "{asked}");
    }
    assert_eq!(fixture.sent_upstream(), ["ads.example.", "www.example."]);
    assert_eq!(fixture.send(&query("x.a.b.internal TXT")).await.answer[0].ttl, 5);
    assert_eq!(fixture.send(&query("out.lan")).await.answer[0].ttl, 60);
    for (name, source) in [
        ("mine.example", "test.toml, line 6."),
        ("svc.lan", "zone, line 2."),
        ("nas.home.arpa", "hosts, line 1."),
    ] {
        assert!(fixture.explain(name).ends_with(source), "{}", fixture.explain(name));
    }
}

#[test]
fn a_bad_record_or_rule_is_an_error_with_its_line() {
    let site = Site::new(&[]);
    site.write("zone", "a.lan A 10.0.0.1\n\nb.lan A 10.0.0");
    for (config, expected) in [
        (
            "local.records = [\n'a.lan 10.0.0.1']",
            "line 2: local.records[0]: expected a record such as",
        ),
        ("local.records = ['a.lan A 10.0.0.1',\n'a.lan CNAME b']", "line 2: local.records[1]: "),
        ("local.record_files = ['zone']", "zone: line 3: "),
        (
            "filter.rebind_exceptions = ['a.example',\n'a b']",
            "line 2: filter.rebind_exceptions[1]: expected",
        ),
        ("filter.block = ['http://a.example/list']", "expected a URL that starts with https://"),
    ] {
        assert!(config_error(&site, config).contains(expected), "{}", config_error(&site, config));
    }
}

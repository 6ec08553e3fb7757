//! What a public relay says about itself: its page, `/health`, and its entry for a server list.

use odoh_formats::Stamp;
use odoh_testnet::Process;

use super::*;

const OPERATOR: &str = r#"
[operator]
name = "Example <b>Society</b>"
contact = "javascript:alert(1)\n\n### # forged\n\nsdns://forged"
policy = "https://example.org/policy?a=1&b=2#logs"
"#;

#[tokio::test]
async fn the_page_has_the_stamp_and_shows_the_operators_words_as_text() {
    let fixture = Fixture::new();
    let relay = fixture.relay(OPERATOR);
    let page = fixture.send(&Fetch::get(relay.url("/"))).await;
    let html = str::from_utf8(page.body()).unwrap();
    let (_, rest) = html.split_once("<code>sdns://").unwrap();
    let stamp: Stamp = format!("sdns://{}", rest.split('<').next().unwrap()).parse().unwrap();
    assert_eq!((&*stamp.authority, &*stamp.path), (&*relay.authority, "/proxy"));
    for expected in [
        "Example &lt;b&gt;Society&lt;/b&gt;",
        "<dd>javascript:alert(1)",
        r#"<a href="https://example.org/policy?a=1&amp;b=2#logs">"#,
    ] {
        assert!(html.contains(expected), "{html}");
    }
    assert!(page.headers().contains_key("content-security-policy"));
    assert_eq!(fixture.send(&Fetch::get(relay.url("/?targethost=a.example"))).await.status(), 405);
}

#[tokio::test]
async fn a_private_relay_answers_health_checks_but_shows_no_page() {
    let fixture = Fixture::new();
    let relay = fixture.relay("access.networks = ['10.0.0.0/8']");
    let status = async |path| fixture.send(&Fetch::get(relay.url(path))).await.status();
    assert_eq!([status("/health").await, status("/").await], [200, 403]);
    assert_eq!(fixture.send(&relay.post("/health")).await.status(), 403);
}

#[test]
fn the_operators_words_cannot_add_to_a_server_list() {
    let fixture = Fixture::new();
    let config = fixture.config(&format!("listen.public_host = 'relay.example.org'{OPERATOR}"));
    let config = fixture.site.write("relay.toml", config);
    let (code, entry) = Process::run(env!("CARGO_BIN_EXE_odoh-relay"), &config, &["list-entry"]);
    assert_eq!((code, entry.matches("## ").count()), (0, 1), "{entry}");
    assert!(
        entry.starts_with("## odohrelay-relay-example-org\n\nODoH relay. Operated by"),
        "{entry}"
    );
    let stamps: Vec<_> = entry.lines().filter(|line| line.starts_with("sdns://")).collect();
    let [stamp] = stamps[..] else { panic!("{entry}") };
    assert_eq!(stamp.parse::<Stamp>().unwrap().authority, "relay.example.org");
}

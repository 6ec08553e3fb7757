//! Trust anchor rollovers (RFC 5011), over months of simulated time.

use std::sync::{Arc, Mutex};

use odoh_resolver::{AnchorState, Options};
use odoh_testnet::{Denial, Key, Zone, question};
use odoh_wire::Record;
use tokio::task::JoinHandle;

use crate::fixture::{Fixture, WWW, sleep_secs};

const DAY: u64 = 86_400;
const VALID: &str = "NOERROR AD 192.0.2.1";
const BOGUS: &str = "SERVFAIL EDE 9";

/// A resolver whose configuration always names the root's first key, and whose rollover state
/// survives restarts.
struct RolloverFixture {
    fixture: Fixture,
    first_key: Key,
    configured: Vec<Record>,
    saved: Arc<Mutex<String>>,
    follower: Option<JoinHandle<()>>,
}

impl RolloverFixture {
    async fn new() -> Self {
        let fixture = Fixture::signed(Denial::Nsec, WWW);
        let first_key = fixture.net.edit(".", |root| root.keys[0].clone());
        let configured = fixture.net.anchor(".");
        let saved = Arc::new(Mutex::new(serde_json::to_string(&AnchorState::default()).unwrap()));
        let mut rollover = Self { fixture, first_key, configured, saved, follower: None };
        assert_eq!(rollover.restart_and_ask().await, VALID);
        rollover
    }

    async fn restart_and_ask(&mut self) -> String {
        self.follower.take().inspect(|follower| follower.abort());
        self.fixture.restart(|settings| {
            settings.trust_anchors = self.configured.clone();
            settings.anchor_state = serde_json::from_str(&self.saved.lock().unwrap()).unwrap();
        });
        let resolver = self.fixture.resolver.clone();
        let saved = self.saved.clone();
        let save = move |state| *saved.lock().unwrap() = serde_json::to_string(&state).unwrap();
        self.follower = Some(tokio::spawn(async move { resolver.follow_anchors(save).await }));
        self.fixture.ask("www.a.example").await
    }

    /// Replaces the root's keys, then lets `days` pass.
    async fn publish_root_keys(&self, signing: &[&Key], standby: &[&Key], days: u64) {
        let owned = |keys: &[&Key]| keys.iter().copied().cloned().collect();
        self.fixture.net.edit(".", |root| {
            root.keys = owned(signing);
            root.standby_keys = owned(standby);
        });
        sleep_secs(days * DAY).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_whole_rollover_is_followed_with_no_question_asked() {
    let mut rollover = RolloverFixture::new().await;
    let old = rollover.first_key.clone();
    let new = Key::generate();
    rollover.publish_root_keys(&[&old], &[&new], 15).await;
    assert_eq!(rollover.restart_and_ask().await, VALID);
    rollover.publish_root_keys(&[&old], &[&new], 16).await;
    rollover.publish_root_keys(&[&new], &[&old], 1).await;
    assert_eq!(rollover.fixture.ask("www.a.example").await, VALID);
    rollover.publish_root_keys(&[&new, &old.revoked()], &[], 1).await;
    rollover.publish_root_keys(&[&new], &[], 1).await;
    assert_eq!(rollover.restart_and_ask().await, VALID);

    // A stolen copy of the revoked key is useless, although the configuration still names it.
    rollover.publish_root_keys(&[&old], &[], 0).await;
    assert_eq!(rollover.restart_and_ask().await, BOGUS);
}

#[tokio::test(start_paused = true)]
async fn a_new_key_must_be_seen_for_thirty_consecutive_days() {
    let mut rollover = RolloverFixture::new().await;
    let old = rollover.first_key.clone();
    let new = Key::generate();
    rollover.publish_root_keys(&[&old], &[&new], 5).await;
    rollover.publish_root_keys(&[&old], &[], 1).await;
    rollover.publish_root_keys(&[&old], &[&new], 29).await;
    rollover.publish_root_keys(&[&new], &[&old], 0).await;
    assert_eq!(rollover.restart_and_ask().await, BOGUS);
}

#[tokio::test(start_paused = true)]
async fn a_revocation_must_be_self_signed_and_revoking_the_last_key_fails_closed() {
    let mut rollover = RolloverFixture::new().await;
    let old = rollover.first_key.clone();
    let attacker_key = Key::generate();
    rollover.publish_root_keys(&[&attacker_key], &[&old.revoked()], 1).await;
    rollover.publish_root_keys(&[&old], &[], 0).await;
    assert_eq!(rollover.restart_and_ask().await, VALID);
    rollover.publish_root_keys(&[&attacker_key, &old.revoked()], &[], 1).await;
    rollover.publish_root_keys(&[&old], &[], 0).await;
    assert_eq!(rollover.restart_and_ask().await, BOGUS);
}

/// Returns whether the sentinel labels show `key` as trusted. The two labels must agree.
async fn sentinel_trusts(fixture: &Fixture, key: &Key) -> bool {
    let ask = async |claim| {
        fixture.ask(&format!("root-key-sentinel-{claim}-ta-{:05}.a.example", key.tag())).await
    };
    match (ask("is").await.as_str(), ask("not").await.as_str()) {
        (VALID, "SERVFAIL EDE 0") => true,
        ("SERVFAIL EDE 0", VALID) => false,
        other => panic!("{other:?}"),
    }
}

#[tokio::test(start_paused = true)]
async fn the_root_key_sentinel_follows_a_rollover() {
    let rollover = RolloverFixture::new().await;
    rollover.fixture.net.edit("a.example", |zone| zone.add("* A 192.0.2.1"));
    let old = rollover.first_key.clone();
    let new = Key::generate();
    let trusted = async || {
        [
            sentinel_trusts(&rollover.fixture, &old).await,
            sentinel_trusts(&rollover.fixture, &new).await,
        ]
    };
    rollover.publish_root_keys(&[&old], &[&new], 15).await;
    assert_eq!(trusted().await, [true, false]);
    sleep_secs(16 * DAY).await;
    assert_eq!(trusted().await, [true, true]);
    rollover.publish_root_keys(&[&new, &old.revoked()], &[], 1).await;
    assert_eq!(trusted().await, [false, true]);
}

#[tokio::test(start_paused = true)]
async fn the_sentinel_applies_only_to_a_secure_address_query_with_an_exact_label() {
    let zone = |apex| Zone::new(apex, "* A 192.0.2.1");
    let fixture = Fixture::with([zone("a.example").signed(Denial::Nsec), zone("b.example")]);
    let tag = fixture.net.edit(".", |root| root.keys[0].tag());
    let false_claim = format!("root-key-sentinel-not-ta-{tag:05}");
    for (asked, expected) in [
        (format!("{false_claim}.a.example AAAA"), "SERVFAIL EDE 0"),
        (format!("{false_claim}.a.example TXT"), "NOERROR AD"),
        (format!("{false_claim}.b.example"), "NOERROR 192.0.2.1"),
        (format!("www.{false_claim}.a.example"), VALID),
        (format!("root-key-sentinel-not-ta-{tag:06}.a.example"), VALID),
        ("root-key-sentinel-is-ta-99999.a.example".into(), "SERVFAIL EDE 0"),
    ] {
        assert_eq!(fixture.ask(&asked).await, expected, "{asked}");
    }
    let unchecked = Options { checking_disabled: true, ..Options::default() };
    let asked = question(&format!("{false_claim}.a.example"));
    assert!(fixture.resolver.resolve(&asked, unchecked).await.outcome.is_ok());
}

//! RFC 5011, over months of the injected clock.

use std::sync::Mutex;

use odoh_resolver::AnchorState;
use odoh_testnet::Key;
use odoh_wire::Record;
use tokio::task::JoinHandle;

use super::*;

const DAY: u64 = 86_400;
const VALID: &str = "NOERROR AD 192.0.2.1";
const BROKEN: &str = "SERVFAIL EDE 9";

/// A resolver that is configured with the root's first key for ever, and has a state file.
struct Operator {
    story: Story,
    first_key: Key,
    configured: Vec<Record>,
    saved: Arc<Mutex<String>>,
    follower: Option<JoinHandle<()>>,
}

impl Operator {
    async fn new() -> Self {
        let story = Story::signed(Denial::Nsec, WWW);
        let (first_key, configured) =
            (story.net.edit(".", |root| root.keys[0].clone()), story.net.anchor("."));
        let saved = Arc::new(Mutex::new(serde_json::to_string(&AnchorState::default()).unwrap()));
        let mut operator = Self { story, first_key, configured, saved, follower: None };
        assert_eq!(operator.restart_and_ask().await, VALID);
        operator
    }

    async fn restart_and_ask(&mut self) -> String {
        self.follower.take().inspect(|follower| follower.abort());
        self.story.restart(|settings| {
            settings.trust_anchors = self.configured.clone();
            settings.anchor_state = serde_json::from_str(&self.saved.lock().unwrap()).unwrap();
        });
        let (resolver, saved) = (self.story.resolver.clone(), self.saved.clone());
        let save = move |state| *saved.lock().unwrap() = serde_json::to_string(&state).unwrap();
        self.follower = Some(tokio::spawn(async move { resolver.follow_anchors(save).await }));
        self.story.ask("www.a.example").await
    }

    async fn root_has(&self, signing: &[&Key], standby: &[&Key], days: u64) {
        let owned = |keys: &[&Key]| keys.iter().copied().cloned().collect();
        self.story
            .net
            .edit(".", |root| (root.keys, root.standby_keys) = (owned(signing), owned(standby)));
        pass(days * DAY).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_whole_rollover_is_followed_with_no_question_asked() {
    let mut operator = Operator::new().await;
    let (old, new) = (operator.first_key.clone(), Key::generate());
    operator.root_has(&[&old], &[&new], 15).await;
    assert_eq!(operator.restart_and_ask().await, VALID);
    operator.root_has(&[&old], &[&new], 16).await;
    operator.root_has(&[&new], &[&old], 1).await;
    assert_eq!(operator.story.ask("www.a.example").await, VALID);
    operator.root_has(&[&new, &old.revoked()], &[], 1).await;
    operator.root_has(&[&new], &[], 1).await;
    assert_eq!(operator.restart_and_ask().await, VALID);

    // A thief of the old key gets nowhere, although the configuration still names it.
    operator.root_has(&[&old], &[], 0).await;
    assert_eq!(operator.restart_and_ask().await, BROKEN);
}

#[tokio::test(start_paused = true)]
async fn a_new_key_must_be_seen_for_thirty_days_on_end() {
    let mut operator = Operator::new().await;
    let (old, new) = (operator.first_key.clone(), Key::generate());
    operator.root_has(&[&old], &[&new], 5).await;
    operator.root_has(&[&old], &[], 1).await;
    operator.root_has(&[&old], &[&new], 29).await;
    operator.root_has(&[&new], &[&old], 0).await;
    assert_eq!(operator.restart_and_ask().await, BROKEN);
}

#[tokio::test(start_paused = true)]
async fn only_a_key_itself_can_revoke_it_and_losing_the_last_is_no_downgrade() {
    let mut operator = Operator::new().await;
    let (old, thiefs) = (operator.first_key.clone(), Key::generate());
    operator.root_has(&[&thiefs], &[&old.revoked()], 1).await;
    operator.root_has(&[&old], &[], 0).await;
    assert_eq!(operator.restart_and_ask().await, VALID);
    operator.root_has(&[&thiefs, &old.revoked()], &[], 1).await;
    operator.root_has(&[&old], &[], 0).await;
    assert_eq!(operator.restart_and_ask().await, BROKEN);
}

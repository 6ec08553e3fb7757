//! What a daemon would do just after its start, for commands that work without it.

use std::net::IpAddr;

use odoh_daemon::StateDir;
use odoh_policy::List;
use odoh_wire::Question;

use crate::answer::snapshot::Snapshot;
use crate::inspect::explain::{Explanation, Outcome};
use crate::inspect::lists::ListStatus;
use crate::lists::download::Downloads;
use crate::lists::download::saved::saved_lists;
use crate::settings::Settings;
use crate::user_rules::UserRules;

/// A daemon's rules as they are just after its start. It sends nothing and writes nothing.
pub struct Preview(Snapshot);

impl Preview {
    /// Reads the saved copies of downloaded lists, and the user's own rules, from `state`.
    pub fn new(settings: Settings, state: &StateDir) -> Self {
        let saved = saved_lists(&settings, state, |_| true);
        // The user may lack the rights to the state folder. The other rules still apply.
        let rules = UserRules::peek(state).inspect_err(|error| tracing::warn!("{error}"));
        Self(Snapshot::new(settings).changed(|next| {
            next.downloaded = saved;
            next.user_rules = rules.unwrap_or_default().into();
        }))
    }

    /// Returns the settings that the preview was made from.
    pub fn settings(&self) -> &Settings {
        &self.0.settings
    }

    /// Returns the state of each configured block list and allow list.
    pub fn list_status(&self) -> Vec<ListStatus> {
        self.0.list_status(&Downloads::default())
    }

    /// Explains how `question` is treated when `device` asks it, or else a device in no group.
    ///
    /// `upstream_description` completes the sentence "It goes …" for a name that goes to the
    /// upstream.
    pub fn explain(
        &self,
        question: &Question,
        device: Option<IpAddr>,
        upstream_description: &str,
    ) -> Explanation {
        let mut explanation = self.0.explain(question, device, None, upstream_description);
        let lists = self.0.for_device(device).lists();
        let is_decided = matches!(explanation.outcome, Outcome::Local | Outcome::Blocked);
        if !is_decided && lists.block.iter().next().is_some() {
            let unknown =
                if lists.has_address_rules() { "aliases and addresses" } else { "aliases" };
            let reason = format!(
                "Its {unknown} were not looked up. If one of them is on a block list, the name is blocked too."
            );
            explanation.reasons.push(reason);
        }
        explanation
    }
}

impl Settings {
    /// Explains `question` as [`Preview::explain`] does, with `allowed` as a further allow list.
    pub fn explain(
        self,
        question: &Question,
        state: &StateDir,
        allowed: Option<List>,
        upstream_description: &str,
    ) -> Explanation {
        let Preview(snapshot) = Preview::new(self, state);
        let snapshot = snapshot.changed(|next| next.allowed = allowed.map(Into::into));
        Preview(snapshot).explain(question, None, upstream_description)
    }
}

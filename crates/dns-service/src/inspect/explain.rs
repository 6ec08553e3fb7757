//! Which rule decides a name, and which way it goes.

use std::fmt;

use odoh_daemon::StateDir;
use odoh_policy::{List, Verdict};
use odoh_wire::{Name, Question, Rtype};
use serde::Serialize;

use crate::answer::service::Service;
use crate::answer::snapshot::{InForce, Step, Way};
use crate::answer::upstream::{Lookup, Upstream};
use crate::cache::memory::{AnswerCache, Key, Scope};
use crate::lists::download::saved::saved_lists;
use crate::lists::subscription::origin_of;
use crate::settings::Settings;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    Local,
    Blocked,
    Routed,
    Portal,
    Upstream,
}

#[derive(Serialize)]
#[non_exhaustive]
pub struct Explanation {
    pub name: Name,
    pub outcome: Outcome,
    /// The same in a sentence.
    pub summary: String,
    /// Sentences, in the order in which the rules apply.
    pub reasons: Vec<String>,
}

impl Explanation {
    fn new(name: &Name, outcome: Outcome, reasons: Vec<String>) -> Self {
        let verdict = match outcome {
            Outcome::Local => "is answered on this machine",
            Outcome::Blocked => "is blocked",
            Outcome::Routed => "is forwarded by a route",
            Outcome::Portal => "goes through the portal",
            Outcome::Upstream => "is resolved as usual",
        };
        Self { name: name.clone(), outcome, summary: format!("{name} {verdict}"), reasons }
    }
}

impl fmt::Display for Explanation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.summary)?;
        self.reasons.iter().try_for_each(|reason| write!(f, "\n  {reason}"))
    }
}

impl Settings {
    /// As a daemon would decide that has just started with these, with the saved copies of its
    /// lists and the user's `allowed` names. `usual` says what the upstream does.
    pub fn explain(
        self,
        question: &Question,
        state: &StateDir,
        allowed: Option<List>,
        usual: &str,
    ) -> Explanation {
        let saved = saved_lists(&self, state, |_| true);
        let in_force = InForce::new(self)
            .changed(|next| (next.downloaded, next.allowed) = (saved, allowed.map(Into::into)));
        let mut explanation = in_force.explain(question, None, usual);
        if explanation.outcome != Outcome::Local
            && explanation.outcome != Outcome::Blocked
            && in_force.lists().block.iter().next().is_some()
        {
            explanation.reasons.push(
                "Its aliases were not looked up. One that is listed would block it too.".into(),
            );
        }
        explanation
    }
}

impl<U: Upstream> Service<U> {
    /// Also looks at the aliases in the answers that are cached for the name. Asks no one.
    pub fn explain(&self, question: &Question, usual: &str) -> Explanation {
        self.in_force().explain(question, Some(&self.cache), usual)
    }
}

impl InForce {
    fn explain(
        &self,
        question: &Question,
        cache: Option<&AnswerCache>,
        usual: &str,
    ) -> Explanation {
        let (step, detour) = self.decide(question, false);
        let local = self.settings.local.source(&question.name);
        let mut reasons = Vec::from_iter(
            local.map(|(origin, line)| format!("It is a local name, from {origin}, line {line}.")),
        );
        reasons.extend(
            detour.as_ref().map(|detour| format!("That is an alias of {}", detour.question.name)),
        );
        let asked = detour.as_ref().map_or(question, |detour| &detour.question);
        let outcome = match step {
            Step::Answer(_) => {
                if local.is_none() || detour.is_some() {
                    reasons.push(
                        "It is a special-use name or a single label, and no route names it.".into(),
                    );
                }
                Outcome::Local
            }
            Step::Block | Step::Ask(_) => {
                let scope = self.scope(self.way(&asked.name).0, None);
                let aliases =
                    cache.map(|cache| cached_aliases(cache, asked, scope)).unwrap_or_default();
                let alias = self
                    .blocked_alias(&question.name, &aliases)
                    .filter(|_| !matches!(step, Step::Block));
                reasons.extend(alias.map(|alias| format!("It leads to {alias}")));
                reasons.extend(self.about_lists(alias.unwrap_or(&asked.name)));
                let is_blocked = matches!(step, Step::Block) || alias.is_some();
                let (outcome, way) = self.about_way(&asked.name, usual);
                reasons.push(format!(
                    "{} {way}.",
                    if is_blocked { "Otherwise it would go" } else { "It goes" }
                ));
                if is_blocked { Outcome::Blocked } else { outcome }
            }
        };
        Explanation::new(&question.name, outcome, reasons)
    }

    fn about_lists(&self, name: &Name) -> Vec<String> {
        let mut reasons = match self.lists().verdict(name) {
            Verdict::Unlisted => vec!["No list has it.".into()],
            Verdict::Blocked(rule) if self.is_paused() => {
                vec![format!("Blocking is paused, or it would be blocked by {rule}.")]
            }
            Verdict::Blocked(rule) => vec![format!("It is blocked by {rule}.")],
            Verdict::Allowed(rule, overruled) => {
                let overruled = overruled.map(|rule| format!("That wins over {rule}."));
                [format!("It is allowed by {rule}.")].into_iter().chain(overruled).collect()
            }
        };
        let missing = self
            .settings
            .subscriptions
            .iter()
            .filter(|wanted| !self.downloaded.contains_key(&wanted.url));
        reasons.extend(
            missing.map(|wanted| format!("There is no copy of {} yet.", origin_of(&wanted.url))),
        );
        reasons
    }

    fn about_way(&self, name: &Name, usual: &str) -> (Outcome, String) {
        match self.way(name) {
            (Way::Route(route), Some(rule)) => {
                (Outcome::Routed, format!("to {}, by {rule}", route.way()))
            }
            (Way::Portal, _) => {
                (Outcome::Portal, "to the network's resolvers, as the portal is open".into())
            }
            _ => (Outcome::Upstream, usual.into()),
        }
    }
}

/// For the type asked for, and for those that a browser asks for.
fn cached_aliases(cache: &AnswerCache, asked: &Question, scope: Option<Box<Scope>>) -> Vec<Name> {
    let types = [asked.rtype, Rtype::A, Rtype::AAAA, Rtype::HTTPS];
    let keys = types.into_iter().flat_map(|rtype| {
        [false, true].map(|dnssec_ok| {
            let question = Question { rtype, ..asked.clone() };
            Key {
                lookup: Lookup { question, dnssec_ok, checking_disabled: false },
                scope: scope.clone(),
            }
        })
    });
    keys.filter_map(|key| cache.get(&key)).flat_map(|entry| entry.aliases.to_vec()).collect()
}

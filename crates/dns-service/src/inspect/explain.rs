//! Explains which rule decides a name, and where the name is sent.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use odoh_formats::Period;
use odoh_policy::{Subject, Verdict};
use odoh_resolver::{Clock, SystemClock};
use odoh_wire::{Name, Question, Rtype};
use serde::Serialize;

use crate::answer::service::Service;
use crate::answer::snapshot::{Decision, Destination, Snapshot};
use crate::answer::upstream::{Lookup, Upstream};
use crate::cache::memory::{AnswerCache, Entry, Key, Scope};
use crate::lists::selection::group_of;
use crate::user_rules::{UserAction, UserRule};

/// What a service does with a name, as an [`Explanation`] reports it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Outcome {
    /// The name is answered from local records, or is a special-use name.
    Local,
    /// The name, or an alias or address that it leads to, is on a block list.
    Blocked,
    /// A forwarding rule sends the name to another resolver.
    Routed,
    /// The name goes to the network's resolvers, because captive portal mode is on.
    Portal,
    /// The name goes to the service's [`Upstream`].
    Upstream,
}

/// What a service does with a name, and why. Its `Display` form is the output of the `explain`
/// command.
#[derive(Serialize)]
#[non_exhaustive]
pub struct Explanation {
    /// The name that was asked about.
    pub name: Name,
    /// What happens to the name.
    pub outcome: Outcome,
    /// The name and its outcome, as one sentence.
    pub summary: String,
    /// A sentence for each rule that applies, in the order of the rules.
    pub reasons: Vec<String>,
}

impl Explanation {
    fn new(name: &Name, outcome: Outcome, reasons: Vec<String>) -> Self {
        let verdict = match outcome {
            Outcome::Local => "is answered on this machine",
            Outcome::Blocked => "is blocked",
            Outcome::Routed => "is forwarded to another resolver",
            Outcome::Portal => "goes to the network's resolvers, for a captive portal",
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

impl<U: Upstream> Service<U> {
    /// Explains how the running service treats `question`, including the aliases in its cached
    /// answers. Sends nothing.
    ///
    /// `upstream_description` completes the sentence "It goes …" for a name that goes to the
    /// upstream.
    pub fn explain(&self, question: &Question, upstream_description: &str) -> Explanation {
        self.snapshot().explain(question, None, Some(&self.cache), upstream_description)
    }
}

impl Snapshot {
    /// Explains how `question` is treated when `device` asks it, or else a device in no group.
    pub(crate) fn explain(
        &self,
        question: &Question,
        device: Option<IpAddr>,
        cache: Option<&AnswerCache>,
        upstream_description: &str,
    ) -> Explanation {
        let explain = |snapshot: &Self| snapshot.apply_rules(question, cache, upstream_description);
        let groups = &self.settings.groups;
        let mut explanation = explain(self.for_device(device));
        if let Some(device) = device {
            let group = group_of(groups, device).and_then(|index| groups.get(index));
            let reason = match group {
                Some(group) => format!("{device} is in the group {}.", group.name),
                None => format!("{device} is in no group."),
            };
            explanation.reasons.insert(0, reason);
            return explanation;
        }
        for (group, snapshot) in groups.iter().zip(&self.groups) {
            let theirs = explain(snapshot);
            if theirs.outcome != explanation.outcome {
                let reason = format!("For the group {}, {}.", group.name, theirs.summary);
                explanation.reasons.push(reason);
            }
        }
        explanation
    }

    fn apply_rules(
        &self,
        question: &Question,
        cache: Option<&AnswerCache>,
        upstream_description: &str,
    ) -> Explanation {
        let (decision, alias_chain) = self.decide(question, false);
        let local = self.settings.local.source(&question.name);
        let mut reasons = Vec::from_iter(
            local.map(|(origin, line)| format!("It is a local name, from {origin}, line {line}.")),
        );
        reasons.extend(
            alias_chain
                .as_ref()
                .map(|alias_chain| format!("That is an alias of {}", alias_chain.question.name)),
        );
        let asked = alias_chain.as_ref().map_or(question, |alias_chain| &alias_chain.question);
        let outcome = match decision {
            Decision::Answer(_)
                if local.is_none()
                    && self.withholds_aaaa(asked)
                    && self.special_answer(asked, false).is_none() =>
            {
                reasons.push("It gets no AAAA records, as filter.block_aaaa is set.".into());
                Outcome::Local
            }
            Decision::Answer(_) => {
                if local.is_none() || alias_chain.is_some() {
                    let reason = "It is a special-use name or a single label, \
                                  and no forwarding rule names it.";
                    reasons.push(reason.into());
                }
                Outcome::Local
            }
            Decision::Block | Decision::Resolve(_) => {
                let (destination, _) = self.destination(&asked.name);
                let scope = self.scope(destination, None, None);
                let cached = match (&decision, cache) {
                    (Decision::Resolve(_), Some(cache)) => cached_answers(cache, asked, scope),
                    _ => Vec::new(),
                };
                let culprit =
                    cached.iter().find_map(|entry| self.blocked_in_answer(question, entry));
                match culprit {
                    Some(Subject::Name(alias, _)) => reasons.push(format!("It leads to {alias}")),
                    Some(Subject::Address(address)) => {
                        reasons.push(format!("It leads to {address}."))
                    }
                    _ => {}
                }
                reasons.extend(
                    self.describe_lists(culprit.unwrap_or(Subject::Name(&asked.name, asked.rtype))),
                );
                let is_blocked = matches!(decision, Decision::Block) || culprit.is_some();
                let (outcome, destination) =
                    self.describe_destination(&asked.name, upstream_description);
                reasons.push(format!(
                    "{} {destination}.",
                    if is_blocked { "Otherwise it would go" } else { "It goes" }
                ));
                if is_blocked { Outcome::Blocked } else { outcome }
            }
        };
        Explanation::new(&question.name, outcome, reasons)
    }

    fn describe_lists(&self, subject: Subject<'_>) -> Vec<String> {
        if let Subject::Name(name, _) = subject
            && let Some(rule) = self.user_rule(name)
        {
            return self.describe_user_rule(rule, subject);
        }
        let mut reasons = match self.lists().verdict_on(subject) {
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
        let missing =
            self.settings.remote_lists().filter(|remote| !self.downloaded.contains_key(remote));
        reasons.extend(missing.map(|remote| format!("There is no copy of {remote} yet.")));
        reasons
    }

    fn describe_user_rule(&self, rule: &UserRule, subject: Subject<'_>) -> Vec<String> {
        let mut command = format!("your rule `{} {}`", rule.action, rule.name.without_final_dot());
        if let Some(until) = rule.until {
            let left = Period::seconds(until.saturating_sub(SystemClock.unix_time()));
            command += &format!(", for {} more", left.rounded());
        }
        let reason = match rule.action {
            UserAction::Allow => format!("It is allowed by {command}."),
            UserAction::Block if self.is_paused() => {
                format!("Blocking is paused, or it would be blocked by {command}.")
            }
            UserAction::Block => format!("It is blocked by {command}."),
        };
        match (rule.action, self.lists().verdict_on(subject)) {
            (UserAction::Allow, Verdict::Blocked(overruled))
            | (UserAction::Block, Verdict::Allowed(overruled, _)) => {
                vec![reason, format!("That wins over {overruled}.")]
            }
            _ => vec![reason],
        }
    }

    fn describe_destination(&self, name: &Name, upstream_description: &str) -> (Outcome, String) {
        match self.destination(name) {
            (Destination::Rule(rule), Some(matched)) => {
                (Outcome::Routed, format!("to {}, by {matched}", rule.describe_resolvers()))
            }
            (Destination::CaptivePortal, _) => {
                (Outcome::Portal, "to the network's resolvers, as captive portal mode is on".into())
            }
            _ => (Outcome::Upstream, upstream_description.into()),
        }
    }
}

/// Returns the cached answers for a name, for the type in `asked` and for the types that a browser
/// asks for.
fn cached_answers(
    cache: &AnswerCache,
    asked: &Question,
    scope: Option<Box<Scope>>,
) -> Vec<Arc<Entry>> {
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
    keys.filter_map(|key| cache.get(&key)).collect()
}

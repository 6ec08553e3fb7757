//! Changes and saves the user's own rules, for the commands and the dashboard.

use std::collections::BTreeSet;
use std::sync::Arc;

use odoh_daemon::{ApiError, StateDir, StateError};
use odoh_dns_service::{Service, UserAction, UserRule, UserRules, name_or_url};
use odoh_formats::Host;
use odoh_resolver::{Clock, SystemClock};
use odoh_wire::Name;
use parking_lot::Mutex;
use serde_json::{Value, json};

use crate::oblivious::upstream::ObliviousUpstream;

/// The most rules kept: far more than anyone adds by hand. More belong in a list.
const MAX_RULES: usize = 10_000;

/// The user's rules, which are in force in the service and saved in the state folder.
pub(crate) struct RuleBook {
    rules: Mutex<UserRules>,
    service: Arc<Service<ObliviousUpstream>>,
    state: StateDir,
}

/// Accepts only a host name, so that a pattern is not stored as a name that no query has.
fn parse_name(text: &str) -> Result<Name, ApiError> {
    let name = name_or_url(text).ok();
    name.filter(|name| matches!(name.without_final_dot().parse(), Ok(Host::Name(_)))).ok_or_else(
        || {
            let problem = "name: expected one host name, such as a.example. It covers all below it";
            ApiError::BadRequest(problem.into())
        },
    )
}

impl RuleBook {
    /// Loads the saved rules, and applies them to `service`.
    pub(crate) fn open(
        service: Arc<Service<ObliviousUpstream>>,
        state: StateDir,
    ) -> Result<Self, StateError> {
        let rules = UserRules::load(&state)?;
        service.set_user_rules(rules.clone());
        Ok(Self { rules: rules.into(), service, state })
    }

    /// Adds a rule, which ends after `seconds` if they are given.
    pub(crate) fn add(
        &self,
        name: &str,
        action: UserAction,
        seconds: Option<u32>,
    ) -> Result<(), ApiError> {
        if seconds == Some(0) {
            return Err(ApiError::BadRequest("expected a time of at least a second".into()));
        }
        let until = seconds.map(|seconds| SystemClock.unix_time() + u64::from(seconds));
        let rule = UserRule { name: parse_name(name)?, action, until };
        self.edit(|rules| rules.insert(rule))
    }

    /// Removes the rules with this name and action, and returns whether there was one.
    pub(crate) fn remove(&self, name: &str, action: UserAction) -> Result<bool, ApiError> {
        let name = parse_name(name)?;
        self.edit(|rules| rules.remove_if(|rule| rule.name == name && rule.action == action))
    }

    /// Changes a copy of the rules. It takes effect only if it can be saved.
    fn edit<T>(&self, change: impl FnOnce(&mut UserRules) -> T) -> Result<T, ApiError> {
        let now = SystemClock.unix_time();
        let mut rules = self.rules.lock();
        let mut changed = rules.clone();
        changed.remove_if(|rule| rule.until.is_some_and(|until| until <= now));
        let outcome = change(&mut changed);
        if changed.sorted(now).len() > MAX_RULES {
            let problem = format!("{MAX_RULES} rules at most: use filter.allow or filter.block");
            return Err(ApiError::BadRequest(problem));
        }
        changed.save(&self.state)?;
        self.service.set_user_rules(changed.clone());
        *rules = changed;
        Ok(outcome)
    }

    /// Returns the member `rules` of the status.
    pub(crate) fn to_json(&self) -> Value {
        let now = SystemClock.unix_time();
        let rule = |UserRule { name, action, until }| {
            let left = until.map(|until| until - now);
            json!({ "name": name.without_final_dot(), "action": action, "seconds_left": left })
        };
        self.rules.lock().sorted(now).into_iter().map(rule).collect()
    }

    /// Returns the member `allowed` of the status.
    pub(crate) fn allowed(&self) -> BTreeSet<String> {
        let rules = self.rules.lock().sorted(SystemClock.unix_time()).into_iter();
        rules
            .filter(|rule| rule.action == UserAction::Allow)
            .map(|rule| rule.name.without_final_dot())
            .collect()
    }
}

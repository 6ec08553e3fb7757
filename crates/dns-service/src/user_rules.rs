//! The names that the user has allowed or blocked by a command or on the dashboard.

use std::collections::HashMap;
use std::fmt;

use odoh_daemon::{StateDir, StateError, StateFile};
use odoh_wire::Name;
use serde::{Deserialize, Serialize};

/// What a rule of the user's does with a name and the names below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UserAction {
    /// The names are resolved, whatever the lists say.
    Allow,
    /// The names are blocked, whatever the lists say.
    Block,
}

impl fmt::Display for UserAction {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Allow => "allow",
            Self::Block => "block",
        })
    }
}

/// One of the user's rules.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct UserRule {
    /// The name, which stands for the names below it too.
    pub name: Name,
    /// What happens to those names.
    pub action: UserAction,
    /// When the rule ends, in seconds since 1970. `None` if it stays.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub until: Option<u64>,
}

impl UserRule {
    fn holds_at(&self, now: u64) -> bool {
        self.until.is_none_or(|until| now < until)
    }
}

/// The user's rules, which override every list. The rule for the longest name decides.
///
/// A name may have a lasting rule and a timed one. The timed one wins while it holds.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(from = "RulesFile", into = "RulesFile")]
pub struct UserRules(HashMap<Name, Vec<UserRule>>);

#[derive(Serialize, Deserialize)]
struct RulesFile {
    rules: Vec<UserRule>,
}

impl StateFile for UserRules {
    const NAME: &str = "rules.json";
    const VERSION: u32 = 1;
}

/// The file in which earlier releases kept the allowed names.
#[derive(Serialize, Deserialize)]
struct AllowedFile {
    names: Vec<Name>,
}

impl StateFile for AllowedFile {
    const NAME: &str = "allowed.json";
    const VERSION: u32 = 1;
}

impl From<RulesFile> for UserRules {
    fn from(file: RulesFile) -> Self {
        let mut rules = Self::default();
        file.rules.into_iter().for_each(|rule| rules.insert(rule));
        rules
    }
}

impl From<UserRules> for RulesFile {
    fn from(rules: UserRules) -> Self {
        Self { rules: rules.sorted(0) }
    }
}

impl From<AllowedFile> for UserRules {
    fn from(file: AllowedFile) -> Self {
        let rule = |name| UserRule { name, action: UserAction::Allow, until: None };
        RulesFile { rules: file.names.into_iter().map(rule).collect() }.into()
    }
}

impl UserRules {
    /// Loads the rules for a daemon. An unreadable file is logged, and a damaged one is set aside.
    pub fn load(state: &StateDir) -> Result<Self, StateError> {
        match state.load_if_readable()? {
            Some(rules) => Ok(rules),
            None => {
                Ok(state.load_if_readable::<AllowedFile>()?.map(Self::from).unwrap_or_default())
            }
        }
    }

    /// Loads the rules without changing the state folder, as a command must.
    pub fn peek(state: &StateDir) -> Result<Self, StateError> {
        match state.peek()? {
            Some(rules) => Ok(rules),
            None => Ok(state.peek::<AllowedFile>()?.map(Self::from).unwrap_or_default()),
        }
    }

    /// Saves the rules. The file of an earlier release has been read into them, and is removed.
    pub fn save(&self, state: &StateDir) -> Result<(), StateError> {
        state.save(self)?;
        // A file that stays behind is ignored from now on.
        let _ = state.remove(AllowedFile::NAME);
        Ok(())
    }

    /// Adds a rule. A lasting one replaces all rules for its name, and a timed one only another
    /// timed one. So a name that is allowed for an hour is blocked again afterwards.
    pub fn insert(&mut self, rule: UserRule) {
        let rules = self.0.entry(rule.name.clone()).or_default();
        rules.retain(|old| rule.until.is_some() && old.until.is_none());
        rules.push(rule);
    }

    /// Removes each rule for which `is_unwanted` returns true, and returns whether there was one.
    pub fn remove_if(&mut self, is_unwanted: impl Fn(&UserRule) -> bool) -> bool {
        let had_one = self.0.values().flatten().any(&is_unwanted);
        self.0.retain(|_, rules| {
            rules.retain(|rule| !is_unwanted(rule));
            !rules.is_empty()
        });
        had_one
    }

    /// Returns the rules that hold at `now`, by name. A lasting rule comes before a timed one.
    pub fn sorted(&self, now: u64) -> Vec<UserRule> {
        let holding = self.0.values().flatten().filter(|rule| rule.holds_at(now));
        let mut rules: Vec<_> = holding.cloned().collect();
        rules.sort_by_key(|rule| (rule.name.clone(), rule.until));
        rules
    }

    /// Returns the rule that decides `name`. The clock is read only if some rule has the name.
    pub(crate) fn find(&self, name: &Name, now: impl Fn() -> u64) -> Option<&UserRule> {
        if self.0.is_empty() {
            return None;
        }
        let holding = |zone| self.0.get(&zone)?.iter().rfind(|rule| rule.holds_at(now()));
        name.ancestors().find_map(holding)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = include_str!("../tests/state-v1/rules.json");

    #[test]
    fn version_1_opens_whole_and_a_timed_rule_gives_way_to_the_lasting_one() {
        let rules: UserRules = serde_json::from_str(VERSION_1).unwrap();
        let stored: serde_json::Value = serde_json::from_str(VERSION_1).unwrap();
        assert_eq!(serde_json::json!(rules)["rules"], stored["rules"]);

        let action = |name: &str, now| rules.find(&name.parse().unwrap(), || now).map(|r| r.action);
        assert_eq!(action("www.video.example", 1_799_999_999), Some(UserAction::Allow));
        assert_eq!(action("www.video.example", 1_800_000_000), Some(UserAction::Block));
        assert_eq!(action("a.school.video.example", 1_800_000_000), Some(UserAction::Allow));
        assert_eq!(action("example", 0), None);
    }
}

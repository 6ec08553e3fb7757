//! Unbound's local zones and local data: `local-zone: "a.example." always_nxdomain` and
//! `local-data: "a.example. A 0.0.0.0"`.

use std::cell::OnceCell;
use std::collections::HashMap;

use odoh_wire::Rtype;

use super::text::{is_sinkhole, is_word, strip_keyword, without_comment};
use crate::lists::report::SkipReason;
use crate::lists::rule::{Action, Effect, Line, QueryTypes, Rule, Scope, Target};

/// What a type of local zone does with the names in it.
#[derive(Clone, Copy, PartialEq)]
enum ZoneKind {
    /// No name is resolved.
    Blocking,
    /// A name is resolved unless it has local data.
    Transparent,
    /// A name is resolved unless it has local data of the type that is asked for.
    TypeTransparent,
    /// Every name is resolved, whatever local data it has.
    AlwaysTransparent,
    /// Queries for A records are blocked, and the others are resolved.
    BlockA,
    /// The line only turns off one of Unbound's built-in zones.
    NoZone,
}

impl ZoneKind {
    fn parse(text: &str) -> Option<Self> {
        Some(match text.to_ascii_lowercase().as_str() {
            "deny" | "refuse" | "static" | "redirect" | "inform_deny" | "inform_redirect"
            | "always_deny" | "always_refuse" | "always_nxdomain" | "always_nodata"
            | "always_null" => Self::Blocking,
            "transparent" | "inform" | "noview" => Self::Transparent,
            "typetransparent" => Self::TypeTransparent,
            "always_transparent" => Self::AlwaysTransparent,
            "block_a" => Self::BlockA,
            "nodefault" => Self::NoZone,
            _ => return None,
        })
    }
}

pub(super) fn recognises(content: &str) -> bool {
    ["local-zone:", "local-data:"].iter().any(|keyword| strip_keyword(content, keyword).is_some())
        || content.eq_ignore_ascii_case("server:")
}

/// Returns whether `content` looks like another setting, such as `verbosity: 1`.
pub(super) fn may_be_setting(content: &str) -> bool {
    content.split_once(':').is_some_and(|(name, _)| !name.is_empty() && is_word(name))
}

/// Splits a setting's value into words, without their quotes.
fn words(value: &str) -> impl DoubleEndedIterator<Item = &str> {
    let is_separator = |character: char| character.is_whitespace() || "\"'".contains(character);
    value.split(is_separator).filter(|word| !word.is_empty())
}

/// Parses the value of `local-zone:`. A zone without a type is taken to block.
fn parse_zone(value: &str) -> Result<(Target, ZoneKind), SkipReason> {
    let mut words = words(value);
    let target = match words.next().ok_or(SkipReason::Invalid)? {
        "." => Target::every_name(),
        apex => Target::name(Scope::DomainAndSubdomains, apex)?,
    };
    let kind = words.next_back().map_or(Some(ZoneKind::Blocking), ZoneKind::parse);
    Ok((target, kind.ok_or(SkipReason::Unsupported)?))
}

pub(super) struct UnboundParser<'a> {
    text: &'a str,
    /// The zones that do not block, by apex. They decide what local data does, and may come after
    /// it, so the first line of local data reads them from the whole text.
    open_zones: OnceCell<HashMap<Box<str>, ZoneKind>>,
}

impl<'a> UnboundParser<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self { text, open_zones: OnceCell::new() }
    }

    pub(super) fn parse(&self, content: &str) -> Line {
        let parsed = if let Some(value) = strip_keyword(content, "local-zone:") {
            parse_zone(value).map(|(target, kind)| zone_rules(target, kind))
        } else if let Some(value) = strip_keyword(content, "local-data:") {
            self.parse_data(value)
        } else if content.eq_ignore_ascii_case("server:") {
            Ok(Vec::new())
        } else if may_be_setting(content) {
            Err(SkipReason::ServerSetting)
        } else {
            Err(SkipReason::Invalid)
        };
        parsed.map_or_else(Line::from, |rules| Line { rules, ..Line::default() })
    }

    /// Parses the value of `local-data:`, which blocks its name if it is a null address.
    fn parse_data(&self, value: &str) -> Result<Vec<Rule>, SkipReason> {
        let mut words = words(value);
        let target = Target::name(Scope::Exact, words.next().unwrap_or_default())?;
        let address = words.next_back().ok_or(SkipReason::Invalid)?;
        if !is_sinkhole(address) {
            return Err(SkipReason::Redirect);
        }
        let types = match self.closest_open_zone(&target) {
            Some(ZoneKind::AlwaysTransparent) => return Ok(Vec::new()),
            Some(ZoneKind::TypeTransparent | ZoneKind::BlockA) => {
                let rtype = if address.contains(':') { Rtype::AAAA } else { Rtype::A };
                QueryTypes::Only([rtype].into())
            }
            _ => QueryTypes::All,
        };
        Ok(vec![Rule::new(target, Effect { types, ..Effect::default() })])
    }

    /// Returns the kind of the closest zone around a name that does not block. If a blocking zone
    /// is closer, its own rule blocks the name whatever this returns.
    fn closest_open_zone(&self, target: &Target) -> Option<ZoneKind> {
        let Target::Name(_, name) = target else { return None };
        let zones = self.open_zones.get_or_init(|| {
            let open_zone =
                |line| match parse_zone(strip_keyword(without_comment(line), "local-zone:")?)
                    .ok()?
                {
                    (_, ZoneKind::Blocking | ZoneKind::NoZone) => None,
                    (Target::Name(_, apex), kind) => Some((apex, kind)),
                    _ => None,
                };
            self.text.lines().filter_map(open_zone).collect()
        });
        let ancestors = name.match_indices('.').map(|(at, _)| &name[at + 1..]);
        [&**name].into_iter().chain(ancestors).chain([""]).find_map(|apex| zones.get(apex).copied())
    }
}

fn zone_rules(target: Target, kind: ZoneKind) -> Vec<Rule> {
    let for_types = |action: Action, types| Effect { types, ..action.into() };
    let effects = match kind {
        ZoneKind::Blocking => vec![Action::Block.into()],
        ZoneKind::Transparent | ZoneKind::TypeTransparent => vec![Action::Pass.into()],
        ZoneKind::AlwaysTransparent => vec![Action::Except.into()],
        ZoneKind::BlockA => vec![
            for_types(Action::Block, QueryTypes::Only([Rtype::A].into())),
            for_types(Action::Pass, QueryTypes::AllBut([Rtype::A].into())),
        ],
        ZoneKind::NoZone => Vec::new(),
    };
    effects.into_iter().map(|effect| Rule::new(target.clone(), effect)).collect()
}

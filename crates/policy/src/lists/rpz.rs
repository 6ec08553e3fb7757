//! Response policy zones (RPZ), as publishers write them and as BIND or a zone transfer dumps them.

use super::rule::{Line, Rule, Scope, Skipped, is_sinkhole};

/// The most lines that may continue an SOA record, so that an unclosed parenthesis cannot swallow
/// the list. It leaves a line for each of the seven fields and one for the parenthesis.
const MAX_SOA_CONTINUATION_LINES: u8 = 8;

/// The state that earlier lines of a zone set for later ones.
///
/// Names are held in lower case with a dot before each label, as in `.rpz.example`, and the root is
/// empty. Joining two names is then concatenation, and a matching suffix starts at a label.
#[derive(Default)]
pub(super) struct RpzParser {
    /// The latest `$ORIGIN`, which completes relative names.
    origin: String,
    /// The name of the policy zone. Every owner ends in it, and the part before it is the name
    /// that the record applies to.
    apex: String,
    soa_lines_left: u8,
}

/// Converts a name to the form that [`RpzParser`] holds.
fn with_leading_dots(name: &str) -> String {
    name.split('.').filter(|label| !label.is_empty()).flat_map(|label| [".", label]).collect()
}

/// Returns whether a word can be one of the optional fields between a record's owner and its type.
fn is_ttl_or_class(word: &str) -> bool {
    word.starts_with(|c: char| c.is_ascii_digit()) || word == "in"
}

impl RpzParser {
    /// Returns whether the next line continues an SOA record.
    pub(super) fn is_inside_soa(&self) -> bool {
        self.soa_lines_left > 0
    }

    /// Skips a line that continues an SOA record. `content` is the line without its comment.
    pub(super) fn skip_soa_line(&mut self, content: &str) {
        self.soa_lines_left =
            if content.contains(')') { 0 } else { self.soa_lines_left.saturating_sub(1) };
    }

    fn absolute(&self, owner: &str) -> String {
        let origin = if owner.ends_with('.') { "" } else { &self.origin };
        with_leading_dots(owner.trim_start_matches('@')) + origin
    }

    /// Parses a line without its comment. Returns `None` if it is not a directive or a supported
    /// record.
    pub(super) fn parse_line(&mut self, content: &str) -> Option<Line> {
        // Most lists have one word on each line. Those lines skip the allocations below.
        if !content.contains(char::is_whitespace) {
            return None;
        }
        let content = content.to_ascii_lowercase();
        let words: Vec<_> = content.split_whitespace().collect();
        let &[first, second] = words.first_chunk()?;
        // The apex's SOA and NS records may omit the owner, but `ns CNAME .` is a rule for `ns`.
        let has_owner = !matches!(first, "soa" | "ns") || matches!(second, "cname" | "a" | "aaaa");
        let after_owner = words[usize::from(has_owner)..].iter().copied();
        let mut type_and_data = after_owner.skip_while(|word| is_ttl_or_class(word));
        let is_exception = match (first, type_and_data.next(), type_and_data.next()) {
            ("$origin", ..) => {
                self.origin = with_leading_dots(second);
                if self.apex.is_empty() {
                    self.apex = self.origin.clone();
                }
                return Some(Line::default());
            }
            (_, Some("soa"), _) => {
                let names_apex = has_owner && (first.contains('.') || !is_ttl_or_class(first));
                self.apex = self.absolute(if names_apex { first } else { "@" });
                let continues = content.contains('(') && !content.contains(')');
                self.soa_lines_left = if continues { MAX_SOA_CONTINUATION_LINES } else { 0 };
                return Some(Line::default());
            }
            ("$ttl", ..) | (_, Some("ns"), Some(_)) => return Some(Line::default()),
            // The NXDOMAIN, NODATA and DROP actions all block the name.
            (_, Some("cname"), Some("." | "*." | "rpz-drop.")) => false,
            (_, Some("cname"), Some("rpz-passthru.")) => true,
            (_, Some("a" | "aaaa"), Some(address)) if is_sinkhole(address) => false,
            _ => return None,
        };
        Some(Line { is_exception, ..self.rule_for(first).into() })
    }

    /// Returns the rule for the names that a policy record with this owner applies to.
    fn rule_for(&self, owner: &str) -> Result<Rule, Skipped> {
        let owner = self.absolute(owner);
        let trigger = owner.strip_suffix(&self.apex).unwrap_or(&owner).trim_start_matches('.');
        // Triggers such as `rpz-ip` and `rpz-nsdname` match addresses and name servers.
        if trigger.rsplit('.').next().is_some_and(|last| last.starts_with("rpz-")) {
            return Err(Skipped::NotForDns);
        }
        match trigger.strip_prefix("*.") {
            Some(parent) => Rule::name(Scope::SubdomainsOnly, parent),
            None => Rule::name(Scope::Exact, trigger),
        }
    }
}

//! A response policy zone, as publishers write it and as BIND or a transfer dumps it.

use super::syntax::{Line, Reach, Skipped, is_null, name};

/// Lines that the SOA record may go on for. So an unclosed one swallows no list.
const SOA_LINES: u8 = 8;

/// Its names are in lower case, and have a dot in front and none behind. So the root is empty.
#[derive(Default)]
pub(super) struct Zone {
    origin: String,
    /// What every owner ends in, which is no part of the name that it is about.
    apex: String,
    soa_lines_left: u8,
}

fn dotted(name: &str) -> String {
    name.split('.').filter(|label| !label.is_empty()).flat_map(|label| [".", label]).collect()
}

impl Zone {
    /// Whether a line, less its comment, still belongs to the SOA record.
    pub(super) fn continues_soa<'a>(&mut self, content: impl FnOnce() -> &'a str) -> bool {
        let Some(left) = self.soa_lines_left.checked_sub(1) else { return false };
        self.soa_lines_left = if content().contains(')') { 0 } else { left };
        true
    }

    fn absolute(&self, owner: &str) -> String {
        let origin = if owner.ends_with('.') { "" } else { &self.origin };
        dotted(owner.trim_start_matches('@')) + origin
    }

    /// `None` if the line is of another form.
    pub(super) fn read(&mut self, content: &str) -> Option<Line> {
        let lower = content.contains(char::is_whitespace).then(|| content.to_ascii_lowercase())?;
        let words: Vec<_> = lower.split_whitespace().collect();
        let is_filler =
            |word: &&str| word.starts_with(|c: char| c.is_ascii_digit()) || *word == "in";
        let (&first, &second) = words.first().zip(words.get(1))?;
        // A record of the apex may lack its owner.
        let has_owner = !matches!(first, "soa" | "ns") || matches!(second, "cname" | "a" | "aaaa");
        let mut rest = words[usize::from(has_owner)..].iter().copied().skip_while(is_filler);
        let is_exception = match (first, rest.next(), rest.next()) {
            ("$origin", ..) => {
                self.origin = dotted(second);
                if self.apex.is_empty() {
                    self.apex = self.origin.clone();
                }
                return Some(Line::default());
            }
            (_, Some("soa"), _) => {
                let is_named = has_owner && (first.contains('.') || !is_filler(&first));
                self.apex = self.absolute(if is_named { first } else { "@" });
                self.soa_lines_left =
                    if lower.contains('(') && !lower.contains(')') { SOA_LINES } else { 0 };
                return Some(Line::default());
            }
            ("$ttl", ..) | (_, Some("ns"), Some(_)) => return Some(Line::default()),
            (_, Some("cname"), Some("." | "*." | "rpz-drop.")) => false,
            (_, Some("cname"), Some("rpz-passthru.")) => true,
            (_, Some("a" | "aaaa"), Some(address)) if is_null(address) => false,
            _ => return None,
        };
        let owner = self.absolute(first);
        let owner = owner.strip_suffix(&self.apex).unwrap_or(&owner).trim_start_matches('.');
        let rule = match owner.strip_prefix("*.") {
            // These match addresses and name servers.
            _ if owner.rsplit('.').next().is_some_and(|last| last.starts_with("rpz-")) => {
                Err(Skipped::NotForDns)
            }
            Some(parent) => name(Reach::OnlyBelow, parent),
            None => name(Reach::Exact, owner),
        };
        Some(Line { is_exception, ..rule.into() })
    }
}

//! Detects the dialect of a list, and of each line in it.
//!
//! Most lines have syntax that only one dialect has, such as `||` or `address=/`. The others, such
//! as `ad?.example` or `-ads.`, mean different things in different dialects. They are read in the
//! dialect of the file as a whole.

use super::text::{is_label_byte, is_word, strip_keyword, without_comment};
use super::{addresses, adguard, dnsmasq, domains, hosts, pihole, rpz, unbound};
use crate::lists::format::ListFormat;

/// The number of rules from the start of a list that decide its dialect. Reading all of a large
/// list twice would slow the start.
const SAMPLE_SIZE: usize = 10_000;

/// What is known about the list that is being read.
pub(super) struct Detector {
    /// The format that most of the list's unambiguous lines have.
    main: Option<ListFormat>,
    /// Whether an `[Adblock]` header has shown that the list may be written for browsers.
    is_for_browsers: bool,
}

impl Detector {
    pub(super) fn new(text: &str) -> Self {
        let rules = text.lines().map(without_comment).filter(|content| !content.is_empty());
        let votes: Vec<_> = rules.take(SAMPLE_SIZE).filter_map(evident_format).collect();
        Self { main: majority(&votes), is_for_browsers: false }
    }

    pub(super) fn is_for_browsers(&self) -> bool {
        self.is_for_browsers
    }

    pub(super) fn is_adguard(&self) -> bool {
        self.is_for_browsers || self.main == Some(ListFormat::AdGuard)
    }

    /// Returns a line without its comment, or `None` if it is blank or a header.
    pub(super) fn content_of<'a>(&mut self, line: &'a str) -> Option<&'a str> {
        let line = line.trim();
        // Such a line hides an element on every site, though it starts like a comment.
        if line.starts_with("##.") || line.starts_with("##[") {
            return Some(line);
        }
        let content = without_comment(line);
        let title = content.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
        if let Some(title) = title
            && !title.contains(['[', ']', ':'])
        {
            self.is_for_browsers |= strip_keyword(title, "adblock").is_some();
            return None;
        }
        (!content.is_empty()).then_some(content)
    }

    /// Returns the format in which to read a line, which has no comment.
    pub(super) fn format_of(&self, content: &str) -> ListFormat {
        use ListFormat::{AdGuard, Dnsmasq, Domains, PiHoleRegex, Rpz, Unbound};
        match (evident_format(content), self.main) {
            // A browser's rules for URLs, such as `^track^` or `=ad&`, can look like anything.
            (None | Some(Domains | PiHoleRegex), _) if self.is_for_browsers => AdGuard,
            (Some(format), _) => format,
            (None, Some(AdGuard)) => AdGuard,
            // A lone word is more likely a top-level domain, or debris, than an expression.
            (None, Some(PiHoleRegex)) if !is_word(content) && pihole::may_be_rule(content) => {
                PiHoleRegex
            }
            (None, Some(Dnsmasq)) if dnsmasq::may_be_setting(content) => Dnsmasq,
            (None, Some(Unbound)) if unbound::may_be_setting(content) => Unbound,
            (None, Some(Rpz)) if content.contains(char::is_whitespace) => Rpz,
            (None, _) if adguard::may_be_for_urls(content) => AdGuard,
            (None, _) => Domains,
        }
    }
}

/// Returns the format that more than half of the votes are for.
fn majority(votes: &[ListFormat]) -> Option<ListFormat> {
    let mut sorted = votes.to_vec();
    sorted.sort_unstable_by_key(|format| *format as u8);
    // A format with a majority covers the middle of the sorted votes.
    let middle = *sorted.get(sorted.len() / 2)?;
    let count = votes.iter().filter(|format| **format == middle).count();
    (2 * count > votes.len()).then_some(middle)
}

/// Returns the format of a line if its syntax leaves no doubt.
fn evident_format(content: &str) -> Option<ListFormat> {
    let format = if addresses::recognises(content) {
        ListFormat::Addresses
    } else if content.bytes().all(|byte| is_label_byte(byte) || byte == b'.') {
        // Most lines of most lists end here, and skip the tests below.
        return domains::recognises(content).then_some(ListFormat::Domains);
    } else if hosts::recognises(content) {
        ListFormat::Hosts
    } else if domains::recognises(content) {
        ListFormat::Domains
    } else if domains::has_schedule(content) {
        ListFormat::Dnscrypt
    } else if dnsmasq::recognises(content) {
        ListFormat::Dnsmasq
    } else if unbound::recognises(content) {
        ListFormat::Unbound
    } else if rpz::recognises(content) {
        ListFormat::Rpz
    } else if adguard::recognises(content) {
        ListFormat::AdGuard
    } else if pihole::recognises(content) {
        ListFormat::PiHoleRegex
    } else {
        return None;
    };
    Some(format)
}

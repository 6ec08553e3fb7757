//! The root key sentinel (RFC 8509), with which a client can find out whether the resolver trusts a
//! given root key, for example before a rollover.

use odoh_wire::{Answer, Question, Rtype};

use super::Validator;
use crate::{Failure, Options};

/// The number of decimal digits of a key tag in a sentinel label, with leading zeros.
const KEY_TAG_DIGITS: usize = 5;

/// Parses a sentinel label into its key tag, and whether it claims that the key is trusted.
fn parse_label(label: &[u8]) -> Option<(u32, bool)> {
    let claim = label.strip_prefix(b"root-key-sentinel-")?;
    let (digits, claims_trusted) = match claim.strip_prefix(b"is-ta-") {
        Some(digits) => (digits, true),
        None => (claim.strip_prefix(b"not-ta-")?, false),
    };
    if digits.len() != KEY_TAG_DIGITS || !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    Some((str::from_utf8(digits).ok()?.parse().ok()?, claims_trusted))
}

impl Validator {
    /// Returns `answer`, unless the question is a sentinel query whose claim is false
    /// (RFC 8509 §2).
    pub(crate) fn apply_sentinel(
        &self,
        question: &Question,
        options: Options,
        answer: Answer,
    ) -> Result<Answer, Failure> {
        let applies = answer.authentic
            && !options.checking_disabled
            && matches!(question.rtype, Rtype::A | Rtype::AAAA);
        let is_trusted =
            |tag| u16::try_from(tag).is_ok_and(|tag| self.anchors().trusts_root_key(tag));
        match question.name.labels().next().and_then(parse_label) {
            Some((tag, claim)) if applies && claim != is_trusted(tag) => {
                Err(Failure::RootKeySentinel)
            }
            _ => Ok(answer),
        }
    }
}

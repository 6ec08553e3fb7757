//! Sizes and durations in configuration files.

use std::str::FromStr;
use std::time::Duration;

use jiff::{Span, SpanRelativeTo};
use serde::de::{self, Deserialize, Deserializer, Visitor};

/// A number of bytes, from text such as `"32MiB"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

/// A length of time, from text such as `"24h"` or `"1m 30s"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub Duration);

impl Period {
    /// Creates a period from a whole number of seconds.
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    /// Describes the period for people, rounded to one unit, such as `"3 h"`.
    pub fn rounded(self) -> String {
        let seconds = self.0.as_secs_f64();
        let units = [(86_400.0, "d"), (3_600.0, "h"), (60.0, "min")];
        let (size, unit) =
            units.into_iter().find(|(size, _)| seconds >= 2.0 * size).unwrap_or((1.0, "s"));
        format!("{:.0} {unit}", seconds / size)
    }
}

impl FromStr for Period {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        parse_period(text.trim()).ok_or("expected a time with its unit, such as 30s, 10m or 2h")
    }
}

/// The longest period accepted, ten years, so that adding periods to a time cannot overflow.
const LONGEST_PERIOD: Duration = Duration::from_secs(10 * 365 * 86_400);

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(QuantityVisitor {
            expected: "a size such as \"32MiB\"",
            parse: parse_size,
        })
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(QuantityVisitor {
            expected: "a time such as \"30s\" or \"24h\"",
            parse: parse_period,
        })
    }
}

fn parse_size(text: &str) -> Option<Size> {
    // A bare "32" is more likely to be missing its unit than to mean 32 bytes.
    if text != "0" && !text.ends_with(char::is_alphabetic) {
        return None;
    }
    let size: bytesize::ByteSize = text.parse().ok()?;
    Some(Size(size.0))
}

fn parse_period(text: &str) -> Option<Period> {
    let span: Span = text.to_ascii_lowercase().parse().ok()?;
    let signed = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    let length = Duration::try_from(signed).ok()?;
    (length <= LONGEST_PERIOD).then_some(Period(length))
}

/// Deserializes a quantity from a string that holds a number and a unit.
struct QuantityVisitor<T> {
    /// The description of valid input that error messages show.
    expected: &'static str,
    parse: fn(&str) -> Option<T>,
}

impl<T> Visitor<'_> for QuantityVisitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.expected)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        (self.parse)(text.trim()).ok_or_else(|| E::invalid_value(de::Unexpected::Str(text), &self))
    }
}

#[cfg(test)]
mod tests {
    use serde::de::value::{Error, StrDeserializer};

    use super::*;

    fn parse<'de, T: Deserialize<'de>>(text: &str) -> Option<T> {
        T::deserialize(StrDeserializer::<Error>::new(text)).ok()
    }

    #[test]
    fn units_are_read_and_required() {
        assert_eq!(parse("32MiB"), Some(Size(32 << 20)));
        assert_eq!(parse("1 kb"), Some(Size(1000)));
        assert_eq!(parse::<Size>("32"), None);
        assert_eq!(parse("2d"), Some(Period::seconds(172_800)));
        assert_eq!(parse("1m 30s"), Some(Period::seconds(90)));
        for text in ["30", "-5s", "soon", "9999999d"] {
            assert_eq!(parse::<Period>(text), None, "{text}");
        }
    }
}

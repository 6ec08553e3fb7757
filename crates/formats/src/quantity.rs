//! Sizes and times as configuration files write them.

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
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

/// Keeps sums of times far from overflow.
const LONGEST_PERIOD: Duration = Duration::from_secs(10 * 365 * 86_400);

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(WithUnit("a size such as \"32MiB\"", |text| {
            // A bare "32" more likely lacks its unit than means 32 bytes.
            let has_unit = text == "0" || text.ends_with(char::is_alphabetic);
            text.parse::<bytesize::ByteSize>().ok().filter(|_| has_unit).map(|size| Size(size.0))
        }))
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_str(WithUnit("a time such as \"30s\" or \"24h\"", |text| {
            let span: Span = text.to_ascii_lowercase().parse().ok()?;
            let length = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
            Duration::try_from(length).ok().filter(|length| *length <= LONGEST_PERIOD).map(Period)
        }))
    }
}

struct WithUnit<T>(&'static str, fn(&str) -> Option<T>);

impl<T> Visitor<'_> for WithUnit<T> {
    type Value = T;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        self.1(text.trim()).ok_or_else(|| E::invalid_value(de::Unexpected::Str(text), &self))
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

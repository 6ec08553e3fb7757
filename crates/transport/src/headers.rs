//! Parsers for the `Content-Type`, `Accept` and `Cache-Control` headers.

use std::time::Duration;

use http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE};
use http::{HeaderMap, HeaderName};

/// Returns whether `Content-Type` is `media_type`, ignoring letter case and parameters.
pub fn has_media_type(headers: &HeaderMap, media_type: &str) -> bool {
    let value = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let essence = value.and_then(|value| value.split(';').next());
    essence.is_some_and(|essence| essence.trim().eq_ignore_ascii_case(media_type))
}

/// Returns whether `Accept` lists `media_type` with a weight other than zero. Wildcards such as
/// `*/*` do not count.
pub fn accepts(headers: &HeaderMap, media_type: &str) -> bool {
    list_items(headers, ACCEPT).any(|item| {
        let mut parts = item.split(';').map(str::trim);
        let is_named = parts.next().is_some_and(|essence| essence.eq_ignore_ascii_case(media_type));
        // `q=0` means "not acceptable" (RFC 9110 §12.4.2).
        let mut weights = parts.filter_map(|part| part.strip_prefix("q="));
        is_named && !weights.any(|weight| weight.parse() == Ok(0.0))
    })
}

/// Returns the first `max-age` directive of `Cache-Control`, if there is one and it is a number.
pub fn max_age(headers: &HeaderMap) -> Option<Duration> {
    let mut directives = list_items(headers, CACHE_CONTROL).filter_map(|item| item.split_once('='));
    let (_, seconds) = directives.find(|(name, _)| name.trim().eq_ignore_ascii_case("max-age"))?;
    seconds.trim().trim_matches('"').parse().ok().map(Duration::from_secs)
}

/// Returns the comma-separated items of a header, across all its lines.
fn list_items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(','))
}

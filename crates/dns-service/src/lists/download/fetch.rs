//! Downloads a list, and checks that the response really is a list.

use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ACCEPT_ENCODING, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, LOCATION, USER_AGENT,
};
use http::{HeaderValue, StatusCode};
use odoh_policy::{List, SkipReason, SkippedLines};
use odoh_transport::Url;
use odoh_transport::client::{Client, Fetch, FetchError};

use super::saved::Validators;
use crate::lists::file::{self as list_file, ListError};
use crate::lists::selection::RemoteList;

/// The time for one request: enough for a large list on a slow line.
const TIMEOUT: Duration = Duration::from_secs(300);
/// The most redirects to follow: enough for a short link and a mirror, and an end to any loop.
const MAX_REDIRECTS: usize = 4;
/// Text with more bad lines than this for each entry is no list, but a page of prose.
const BAD_LINES_PER_ENTRY: usize = 3;
/// A response is refused if it has bad lines and is this many times shorter than the previous copy.
const MAX_SHRINK_FACTOR: usize = 100;
/// The fewest entries in a list of single labels only. Fewer are taken for words such as
/// `Forbidden`, rather than top-level domains.
const MIN_SINGLE_LABEL_ENTRIES: usize = 10;

/// The reason why a download gave no usable list.
#[derive(Debug, thiserror::Error)]
pub(super) enum DownloadError {
    #[error(transparent)]
    Fetch(FetchError),
    #[error("the server answered {0}")]
    Status(StatusCode),
    #[error("a redirect leads to no https URL, or there are too many")]
    Redirect,
    #[error(transparent)]
    ListError(#[from] ListError),
    #[error("what came is empty, or a web page, and not a list")]
    NotAList,
    #[error("it has no rule that can be used: skipped {0}")]
    NoRule(SkippedLines),
}

/// Downloads `url` with a conditional request, following redirects. Returns `None` if the list has
/// not changed.
pub(super) async fn download(
    client: &Client,
    url: &Url,
    known: &Validators,
) -> Result<Option<(Bytes, Validators)>, DownloadError> {
    let headers = [
        (ACCEPT_ENCODING, Some("gzip")),
        // Some hosts refuse a request without a user agent. This one identifies nothing.
        (USER_AGENT, Some("Mozilla/5.0")),
        (IF_NONE_MATCH, known.etag.as_deref()),
        (IF_MODIFIED_SINCE, known.last_modified.as_deref()),
    ];
    let headers = headers
        .into_iter()
        .filter_map(|(name, value)| Some((name, HeaderValue::try_from(value?).ok()?)));
    let mut url = url.clone();
    for _ in 0..=MAX_REDIRECTS {
        let mut fetch = Fetch::get(url.clone());
        fetch.headers.extend(headers.clone());
        fetch.max_response = list_file::MAX_BYTES as usize;
        fetch.timeout = TIMEOUT;
        let response = client.fetch(&fetch).await.map_err(|error| match error {
            FetchError::ResponseTooLarge => ListError::TooLarge.into(),
            error => DownloadError::Fetch(error),
        })?;
        let header = |name| Some(response.headers().get(name)?.to_str().ok()?.to_owned());
        match response.status() {
            StatusCode::OK => {
                let validators =
                    Validators { etag: header(ETAG), last_modified: header(LAST_MODIFIED) };
                return Ok(Some((response.into_body(), validators)));
            }
            StatusCode::NOT_MODIFIED if known.etag.is_some() || known.last_modified.is_some() => {
                return Ok(None);
            }
            status if status.is_redirection() => {
                url = header(LOCATION)
                    .and_then(|location| follow(&url, &location))
                    .ok_or(DownloadError::Redirect)?;
            }
            status => return Err(DownloadError::Status(status)),
        }
    }
    Err(DownloadError::Redirect)
}

/// Resolves a redirect's `Location` against the URL that it came from (RFC 3986 §5).
fn follow(from: &Url, location: &str) -> Option<Url> {
    let mut resolved = url::Url::parse(&from.to_string()).ok()?.join(location).ok()?;
    resolved.set_fragment(None);
    resolved.as_str().parse().ok()
}

/// Parses a response body, and refuses one that looks like an error page, which often comes with
/// status 200. `before` is the number of entries in the current copy.
pub(super) fn parse_response(
    remote: &RemoteList,
    body: &[u8],
    before: usize,
) -> Result<List, DownloadError> {
    let text = list_file::to_text(body)?;
    let list = list_file::parse(&remote.to_string(), &text, remote.options)?;
    let report = list.report();
    let is_markup = text.trim_start().starts_with(['<', '{']);
    let is_prose = report.skipped.iter().any(|skipped| skipped.reason == SkipReason::Invalid);
    if let Some(skipped) = report.skipped.iter().max_by_key(|skipped| skipped.count)
        && report.entries == 0
        && !is_prose
        && !is_markup
    {
        return Err(DownloadError::NoRule(skipped.clone()));
    }
    let is_mostly_bad = report.entries <= before && report.bad_lines > report.entries;
    let has_collapsed = report.entries < before / MAX_SHRINK_FACTOR && report.bad_lines > 0;
    let is_list = !is_mostly_bad
        && !has_collapsed
        && !is_markup
        && report.bad_lines <= BAD_LINES_PER_ENTRY * report.entries
        && (report.entries > report.lone_labels || report.entries >= MIN_SINGLE_LABEL_ENTRIES);
    if is_list { Ok(list) } else { Err(DownloadError::NotAList) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_redirect_is_resolved_against_its_source() {
        let from = "https://a.example:8443/b/c/list.txt?v=1".parse().unwrap();
        for (location, expected) in [
            ("?v=2", Some("https://a.example:8443/b/c/list.txt?v=2")),
            ("../new.txt#top", Some("https://a.example:8443/b/new.txt")),
            ("./my list.txt", Some("https://a.example:8443/b/c/my%20list.txt")),
            (
                "/x?from=https://b.example/",
                Some("https://a.example:8443/x?from=https://b.example/"),
            ),
            ("//b.example/x", Some("https://b.example/x")),
            ("http://b.example/x", None),
            ("file:///etc/hosts", None),
        ] {
            assert_eq!(follow(&from, location).map(|url| url.to_string()).as_deref(), expected);
        }
    }
}

//! Downloads a list, and checks that the response really is a list.

use std::time::Duration;

use bytes::Bytes;
use http::header::{
    ACCEPT_ENCODING, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, LOCATION, USER_AGENT,
};
use http::{HeaderValue, StatusCode};
use odoh_policy::List;
use odoh_transport::Url;
use odoh_transport::client::{Client, Fetch, FetchError};

use super::saved::Validators;
use crate::lists::file::{self as list_file, ListError};
use crate::lists::subscription::url_for_display;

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

/// Resolves a redirect's `Location` against the URL that it came from.
fn follow(from: &Url, location: &str) -> Option<Url> {
    let folder = from.path.path().rsplit_once('/').map_or("", |(folder, _)| folder);
    let absolute = match location.split('#').next()? {
        whole if whole.split('?').next()?.contains("://") => whole.into(),
        host if host.starts_with("//") => format!("https:{host}"),
        path if path.starts_with('/') => format!("https://{}{path}", from.authority),
        relative => format!("https://{}{folder}/{relative}", from.authority),
    };
    absolute.parse().ok()
}

/// Parses a response body, and refuses one that looks like an error page, which often comes with
/// status 200. `before` is the number of entries in the current copy.
pub(super) fn parse_response(url: &Url, body: &[u8], before: usize) -> Result<List, DownloadError> {
    let text = list_file::to_text(body)?;
    let list = list_file::parse(&url_for_display(url), &text)?;
    let report = list.report();
    let is_mostly_bad = report.entries <= before && report.bad_lines > report.entries;
    let has_collapsed = report.entries < before / MAX_SHRINK_FACTOR && report.bad_lines > 0;
    let is_list = !is_mostly_bad
        && !has_collapsed
        && !text.trim_start().starts_with('<')
        && report.bad_lines <= BAD_LINES_PER_ENTRY * report.entries
        && (report.entries > report.lone_labels || report.entries >= MIN_SINGLE_LABEL_ENTRIES);
    if is_list { Ok(list) } else { Err(DownloadError::NotAList) }
}

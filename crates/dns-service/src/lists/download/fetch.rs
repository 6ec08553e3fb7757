//! One download of a list, and whether what came is one.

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
use crate::lists::file::{self as list_file, Unreadable};
use crate::lists::subscription::origin_of;

/// For a large list on a slow line.
const TIMEOUT: Duration = Duration::from_secs(300);
const MAX_REDIRECTS: usize = 4;
/// Text with more bad lines than this for each entry is prose in which a name happens to stand.
const BAD_LINES_PER_ENTRY: usize = 3;
/// A list that has bad lines and is this many times shorter than before is no list any more.
const COLLAPSE: usize = 100;
/// Fewer entries than this, all of one label, are words such as `Forbidden` and not top-level domains.
const FEWEST_LONE_LABELS: usize = 10;

/// The server's fault, or the network's.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error(transparent)]
    Fetch(FetchError),
    #[error("the server answered {0}")]
    Status(StatusCode),
    #[error("a redirect leads to no https URL, or there are too many")]
    Redirect,
    #[error(transparent)]
    Unreadable(#[from] Unreadable),
    #[error("what came is empty, or a web page, and not a list")]
    NoList,
}

/// `None` if it has not changed.
pub(super) async fn download(
    client: &Client,
    url: &Url,
    known: &Validators,
) -> Result<Option<(Bytes, Validators)>, Failure> {
    let headers = [
        (ACCEPT_ENCODING, Some("gzip")),
        // Some hosts refuse a request without one. This tells them nothing.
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
        (fetch.max_response, fetch.timeout) = (list_file::MAX_BYTES as usize, TIMEOUT);
        let response = client.fetch(&fetch).await.map_err(|error| match error {
            FetchError::ResponseTooLarge => Unreadable::TooLarge.into(),
            error => Failure::Fetch(error),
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
                    .ok_or(Failure::Redirect)?;
            }
            status => return Err(Failure::Status(status)),
        }
    }
    Err(Failure::Redirect)
}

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

/// An error page often comes with a 200. `before` is the number of entries in the copy in force.
pub(super) fn examine(url: &Url, body: &[u8], before: usize) -> Result<List, Failure> {
    let text = list_file::to_text(body)?;
    let list = list_file::parse(&origin_of(url), &text)?;
    let report = list.report();
    let has_shrunk = report.entries <= before && report.bad_lines > report.entries;
    let has_collapsed = report.entries < before / COLLAPSE && report.bad_lines > 0;
    let is_list = !has_shrunk
        && !has_collapsed
        && !text.trim_start().starts_with('<')
        && report.bad_lines <= BAD_LINES_PER_ENTRY * report.entries
        && (report.entries > report.lone_labels || report.entries >= FEWEST_LONE_LABELS);
    if is_list { Ok(list) } else { Err(Failure::NoList) }
}

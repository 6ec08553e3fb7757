//! The last good copy of a downloaded list on disk: one line of JSON, then the response body.

use std::fs::File;
use std::io::ErrorKind;
use std::time::SystemTime;

use odoh_daemon::{StateDir, StateError, read_bounded};
use odoh_policy::List;
use odoh_transport::Url;
use serde::{Deserialize, Serialize};

use crate::lists::file::{self as list_file, checksum};
use crate::lists::selection::{Downloaded, RemoteList};
use crate::settings::Settings;

const VERSION: u32 = 1;
/// Room for the first line, whose fields came in a response's headers.
const MAX_HEAD_BYTES: u64 = 128 << 10;

/// The HTTP validators (RFC 9110 §8.8) that let a server say that a list has not changed.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Validators {
    pub(super) etag: Option<String>,
    pub(super) last_modified: Option<String>,
}

/// The one field of the first line that every format version has.
#[derive(Deserialize)]
struct Version {
    version: u32,
}

/// The first line of the file.
#[derive(Serialize, Deserialize)]
struct Head {
    version: u32,
    url: String,
    crc32: u32,
    #[serde(flatten)]
    validators: Validators,
}

pub(super) struct Saved {
    pub(super) list: List,
    pub(super) validators: Validators,
    /// When the server last confirmed the list. It is stored as the file's modification time.
    pub(super) checked: SystemTime,
}

/// Loads the saved copies of the subscriptions that `wanted` selects. A copy that cannot be read is
/// logged and left out.
pub(crate) fn saved_lists(
    settings: &Settings,
    state: &StateDir,
    wanted: impl Fn(&&RemoteList) -> bool,
) -> Downloaded {
    let load = |remote| load(state, remote).inspect_err(|error| tracing::warn!("{error}")).ok()?;
    let wanted = settings.remote_lists().filter(wanted);
    wanted.filter_map(|remote| Some((remote.clone(), load(remote)?.list.into()))).collect()
}

fn name_of(url: &Url) -> String {
    format!("list-{:08x}.bin", checksum(url.to_string().as_bytes()))
}

pub(super) fn load(state: &StateDir, remote: &RemoteList) -> Result<Option<Saved>, StateError> {
    let url = &remote.url;
    let path = state.path(&name_of(url));
    let bytes = match read_bounded(&path, MAX_HEAD_BYTES + list_file::MAX_BYTES) {
        Ok(bytes) => bytes,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        Err(source) => return Err(StateError::Io { path, source }),
    };
    let end = bytes.iter().position(|byte| *byte == b'\n').map_or(bytes.len(), |at| at + 1);
    let (head, body) = bytes.split_at(end);
    if let Ok(Version { version: found }) = serde_json::from_slice(head)
        && found > VERSION
    {
        return Err(StateError::TooNew { path, found });
    }
    let is_whole = |head: &Head| head.url == url.to_string() && head.crc32 == checksum(body);
    let head = serde_json::from_slice(head).ok().filter(is_whole);
    let text = head.as_ref().and_then(|_| list_file::to_text(body).ok());
    // A list can be hundreds of megabytes, so free the bytes before parsing the text.
    drop(bytes);
    let list =
        text.and_then(|text| list_file::parse(&remote.to_string(), &text, remote.options).ok());
    let checked =
        path.metadata().and_then(|file| file.modified()).unwrap_or(SystemTime::UNIX_EPOCH);
    let (list, Head { validators, .. }) = list.zip(head).ok_or(StateError::Damaged { path })?;
    Ok(Some(Saved { list, validators, checked }))
}

pub(super) fn save(
    state: &StateDir,
    url: &Url,
    validators: &Validators,
    body: &[u8],
) -> Result<(), StateError> {
    let head = Head {
        version: VERSION,
        url: url.to_string(),
        crc32: checksum(body),
        validators: validators.clone(),
    };
    state.save_stream(&name_of(url), |out| {
        serde_json::to_writer(&mut *out, &head)?;
        out.write_all(b"\n").and_then(|()| out.write_all(body))
    })
}

/// Records that the server has confirmed the saved copy. A failure is harmless: the next start only
/// asks the server sooner.
pub(super) fn note_confirmed(state: &StateDir, url: &Url) {
    let file = File::options().write(true).open(state.path(&name_of(url)));
    let _ = file.and_then(|file| file.set_modified(SystemTime::now()));
}

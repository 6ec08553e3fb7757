//! Copies entries between the caches and their files.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::sync::Arc;

use odoh_daemon::{StateDir, StateError};
use odoh_resolver::{Clock, Resolver, SystemClock};

use super::file::envelope::{FileKind, Header, LoadError};
use super::file::{answers, infrastructure};
use super::memory::AnswerCache;
use crate::clock::Timestamp;
use crate::lists::file::checksum;
use crate::settings::Settings;

/// The caches that are saved.
pub(crate) struct Caches<'a> {
    pub(crate) answers: &'a AnswerCache,
    pub(crate) resolver: Option<&'a Resolver>,
    /// Returns the current settings, which a reload may replace at any time.
    pub(crate) settings: &'a dyn Fn() -> Arc<Settings>,
}

/// The state of the cache files.
pub(crate) struct Persister {
    state: StateDir,
    /// Text that describes everything that the upstream's answers depend on.
    pub(crate) provenance: String,
    is_loaded: bool,
    /// The names of the files that a newer release has written, which may not be overwritten.
    too_new: Vec<&'static str>,
}

impl Persister {
    pub(crate) fn new(state: StateDir, provenance: String) -> Self {
        Self { state, provenance, is_loaded: false, too_new: Vec::new() }
    }

    /// Returns the header for content that depends on the provenance and on `further_settings`.
    fn header(&self, further_settings: &str) -> Header {
        let settings = self.provenance.clone() + further_settings;
        Header { settings_checksum: checksum(settings.as_bytes()), time: SystemClock.unix_time() }
    }

    /// Loads the files into the caches, unless that has been done.
    pub(crate) fn load_once(&mut self, caches: &Caches<'_>) {
        if std::mem::replace(&mut self.is_loaded, true) {
            return;
        }
        if let Some(resolver) = caches.resolver {
            let header = self.header("");
            let read = |file| infrastructure::read(file, header, resolver);
            if let Some(count) = self.read(infrastructure::FILE, read) {
                tracing::info!("loaded {count} delegations, keys and name servers");
            }
        }
        let settings = (caches.settings)();
        let header = self.header(&settings.cache_fingerprint);
        let restore = |lookup, entry| {
            // A reload during the load may have made the file's answers invalid.
            if (caches.settings)().is_cache_compatible(&settings) {
                caches.answers.restore(lookup, entry);
            }
        };
        let read = |file| answers::read(file, header, Timestamp::now(), restore);
        if let Some(count) = self.read(answers::FILE, read) {
            tracing::info!("loaded {count} cached answers");
        }
    }

    /// Opens a file for `read`, and returns the number of entries loaded. A failure is logged.
    fn read(
        &mut self,
        kind: FileKind,
        read: impl FnOnce(File) -> Result<usize, LoadError>,
    ) -> Option<usize> {
        let path = self.state.path(kind.name);
        match File::open(&path).map_err(LoadError::Io).and_then(read) {
            Ok(count) => return Some(count),
            Err(LoadError::Io(error)) if error.kind() == ErrorKind::NotFound => {}
            Err(problem) => {
                tracing::warn!("{} is not loaded: {problem}", path.display());
                if matches!(problem, LoadError::TooNew(_)) {
                    self.too_new.push(kind.name);
                }
            }
        }
        None
    }

    /// Saves the caches if they have changed, and returns whether the files now match them. After a
    /// failure, the next call tries again.
    pub(crate) fn save(&self, caches: &Caches<'_>) -> bool {
        let cache = caches.answers;
        let header = self.header(&(caches.settings)().cache_fingerprint);
        let now = Timestamp::now();
        if !cache.take_change() {
            return true;
        }
        let mut is_saved =
            self.write(answers::FILE, |out| answers::write(out, header, now, cache.iter()));
        if let Some(resolver) = caches.resolver {
            let header = self.header("");
            let write = |out: &mut dyn Write| infrastructure::write(out, header, resolver);
            is_saved &= self.write(infrastructure::FILE, write);
        }
        if !is_saved {
            cache.note_change();
        }
        is_saved
    }

    /// Saves the caches after a flush. If that fails, as on a full disk, the files are deleted, so
    /// that a restart cannot bring the flushed entries back.
    pub(crate) fn save_or_delete(&self, caches: &Caches<'_>) -> Result<(), StateError> {
        if self.save(caches) {
            return Ok(());
        }
        let names = [answers::FILE.name, infrastructure::FILE.name];
        let mut ours = names.into_iter().filter(|name| !self.too_new.contains(name));
        ours.try_for_each(|name| self.state.remove(name).map(drop))
    }

    /// Replaces a file, unless a newer release has written it. Returns false on a failure.
    fn write(&self, kind: FileKind, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) -> bool {
        let warn = |error: &StateError| tracing::warn!("the cache is not saved: {error}");
        self.too_new.contains(&kind.name)
            || self.state.save_stream(kind.name, write).inspect_err(warn).is_ok()
    }
}

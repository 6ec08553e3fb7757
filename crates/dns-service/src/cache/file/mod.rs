//! Keeps the answer cache across restarts, and with it what a recursive resolver has learnt. The
//! files are read and written on a blocking thread, while queries are served.

mod answers;
mod envelope;
mod infrastructure;

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::{Running, StateDir};
use odoh_resolver::{Clock, SystemClock};
use odoh_transport::run_blocking;
use tokio::time::timeout;

use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::clock::Timestamp;
use crate::lists::file::checksum;
use envelope::{FileKind, Header, LoadError};

/// The shortest time between saves, so that a `save_every` of zero does not keep a core busy.
const MIN_INTERVAL: Duration = Duration::from_secs(1);

/// The file that keeps a [`Service`]'s answer cache across restarts.
pub struct CacheFile {
    /// The state folder that holds the file.
    pub state: StateDir,
    /// Whether the cache is saved when `cache.persist` is not set.
    pub on_by_default: bool,
    /// Text that describes everything that the upstream's answers depend on, such as its trust
    /// anchors. A file that was saved with different text is not loaded.
    pub provenance: String,
}

impl CacheFile {
    /// Starts a task that loads the file, then saves it at intervals and when the daemon stops. If
    /// saving is turned off, deletes the files that an earlier run has left instead.
    pub fn start<U: Upstream>(self, service: &Arc<Service<U>>, running: &Running) {
        if !service.fixed.persist.unwrap_or(self.on_by_default) {
            return self.remove();
        }
        let mut persister = Persister { file: self, service: service.clone(), too_new: Vec::new() };
        let interval = service.fixed.save_every.max(MIN_INTERVAL);
        let tasks = running.tasks().clone();
        running.tasks().spawn_with_cleanup(async move {
            let persister = run_blocking(move || {
                persister.load();
                Arc::new(persister)
            })
            .await;
            let mut keeps_saving = true;
            while keeps_saving {
                // When the daemon stops, the wait ends early and one last save follows.
                keeps_saving = timeout(interval, tasks.stopping()).await.is_err();
                let saver = persister.clone();
                run_blocking(move || saver.save()).await;
            }
        });
    }

    fn remove(&self) {
        for FileKind { name, .. } in [answers::FILE, infrastructure::FILE] {
            match self.state.remove(name) {
                Ok(true) => tracing::info!("cache.persist is off, so the saved {name} is deleted"),
                Ok(false) => {}
                Err(error) => tracing::debug!("{error}"),
            }
        }
    }
}

/// Copies entries between a service's caches and their files.
struct Persister<U> {
    file: CacheFile,
    service: Arc<Service<U>>,
    /// The names of the files that a newer release has written, which may not be overwritten.
    too_new: Vec<&'static str>,
}

impl<U: Upstream> Persister<U> {
    /// Returns the header for content that depends on the provenance and on `further_settings`.
    fn header(&self, further_settings: &str) -> Header {
        let settings = self.file.provenance.clone() + further_settings;
        Header { settings_checksum: checksum(settings.as_bytes()), time: SystemClock.unix_time() }
    }

    fn load(&mut self) {
        let service = self.service.clone();
        if let Some(resolver) = service.upstream.resolver() {
            let header = self.header("");
            let read = |file| infrastructure::read(file, header, resolver);
            if let Some(count) = self.read(infrastructure::FILE, read) {
                tracing::info!("loaded {count} delegations, keys and name servers");
            }
        }
        let settings = service.settings();
        let header = self.header(&settings.cache_fingerprint);
        let restore = |lookup, entry| {
            // A reload during the load may have made the file's answers invalid.
            if service.settings().is_cache_compatible(&settings) {
                service.cache.restore(lookup, entry);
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
        let path = self.file.state.path(kind.name);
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

    fn save(&self) {
        let cache = &self.service.cache;
        let header = self.header(&self.service.settings().cache_fingerprint);
        let now = Timestamp::now();
        if !cache.take_change() {
            return;
        }
        self.write(answers::FILE, |out| answers::write(out, header, now, cache.iter()));
        if let Some(resolver) = self.service.upstream.resolver() {
            let header = self.header("");
            self.write(infrastructure::FILE, |out| infrastructure::write(out, header, resolver));
        }
    }

    /// Replaces a file. After a failure, the next save tries again.
    fn write(&self, kind: FileKind, write: impl FnOnce(&mut dyn Write) -> io::Result<()>) {
        if !self.too_new.contains(&kind.name)
            && let Err(error) = self.file.state.save_stream(kind.name, write)
        {
            tracing::warn!("the cache is not saved: {error}");
            self.service.cache.note_change();
        }
    }
}

/// Counts a file's answers for the fuzzer. The settings and the time are taken from the file's own
/// header, so those checks always pass.
pub(crate) fn count_answers(file: &[u8]) -> Option<usize> {
    answers::read(io::Cursor::new(file), Header::peek(file)?, Timestamp::now(), |_, _| {}).ok()
}

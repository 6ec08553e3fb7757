//! Keeps the answer cache across restarts. The file is read and written on a blocking thread, while
//! queries are served.

mod format;

use std::fs::File;
use std::io::ErrorKind;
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
use format::{Header, LoadError};

const NAME: &str = "cache.bin";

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
    /// saving is turned off, deletes the file that an earlier run has left instead.
    pub fn start<U: Upstream>(self, service: &Arc<Service<U>>, running: &Running) {
        if !service.fixed.persist.unwrap_or(self.on_by_default) {
            return match self.state.remove(NAME) {
                Ok(true) => tracing::info!("cache.persist is off, so the saved cache is deleted"),
                Ok(false) => {}
                Err(error) => tracing::debug!("{error}"),
            };
        }
        let persister = Arc::new(Persister { file: self, service: service.clone() });
        let interval = service.fixed.save_every.max(MIN_INTERVAL);
        let tasks = running.tasks().clone();
        running.tasks().spawn_with_cleanup(async move {
            let loader = persister.clone();
            let mut keeps_saving = run_blocking(move || loader.load()).await;
            while keeps_saving {
                // When the daemon stops, the wait ends early and one last save follows.
                keeps_saving = timeout(interval, tasks.stopping()).await.is_err();
                let saver = persister.clone();
                run_blocking(move || saver.save()).await;
            }
        });
    }
}

/// Copies answers between a service's cache and its file.
struct Persister<U> {
    file: CacheFile,
    service: Arc<Service<U>>,
}

impl<U: Upstream> Persister<U> {
    /// Returns the header that a file saved now would have.
    fn header(&self) -> Header {
        let settings = self.file.provenance.clone() + &self.service.settings().cache_fingerprint;
        Header { settings_checksum: checksum(settings.as_bytes()), time: SystemClock.unix_time() }
    }

    /// Loads the file, and returns whether it may be overwritten. A newer release's file may not.
    fn load(&self) -> bool {
        let service = &self.service;
        let path = self.file.state.path(NAME);
        let settings = service.settings();
        let restore = |lookup, entry| {
            // A reload during the load may have made the file's answers invalid.
            if service.settings().is_cache_compatible(&settings) {
                service.cache.restore(lookup, entry);
            }
        };
        let opened = File::open(&path).map_err(LoadError::Io);
        match opened.and_then(|file| format::read(file, self.header(), Timestamp::now(), restore)) {
            Ok(count) => tracing::info!("loaded {count} cached answers"),
            Err(LoadError::Io(error)) if error.kind() == ErrorKind::NotFound => {}
            Err(problem) => {
                tracing::warn!("{} is not loaded: {problem}", path.display());
                return !matches!(problem, LoadError::TooNew(_));
            }
        }
        true
    }

    fn save(&self) {
        let cache = &self.service.cache;
        let header = self.header();
        let now = Timestamp::now();
        if cache.take_change()
            && let Err(error) = self
                .file
                .state
                .save_stream(NAME, |out| format::write(out, header, now, cache.iter()))
        {
            tracing::warn!("the cache is not saved: {error}");
            cache.note_change();
        }
    }
}

/// Counts a file's answers for the fuzzer. The settings and the time are taken from the file's own
/// header, so those checks always pass.
pub(crate) fn count_answers(file: &[u8]) -> Option<usize> {
    let (settings_checksum, rest) = file.get(format::HEADER_OFFSET..)?.split_first_chunk()?;
    let header = Header {
        settings_checksum: u32::from_be_bytes(*settings_checksum),
        time: u64::from_be_bytes(*rest.first_chunk()?),
    };
    format::read(std::io::Cursor::new(file), header, Timestamp::now(), |_, _| {}).ok()
}

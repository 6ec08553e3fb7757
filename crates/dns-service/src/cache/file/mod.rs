//! Keeps the answer cache across restarts. The file is read and written beside the queries, on a
//! thread of its own.

mod format;

use std::fs::File;
use std::io::ErrorKind;
use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::{Running, StateDir};
use odoh_resolver::{Clock, SystemClock};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::cache::memory::Moment;
use crate::lists::file::checksum;
use format::{Stamp, Unusable};

const NAME: &str = "cache.bin";

/// So that a `save_every` of zero does not keep a core busy.
const MIN_INTERVAL: Duration = Duration::from_secs(1);

/// Where the cache is kept, and what its answers depend on.
pub struct CacheFile {
    pub state: StateDir,
    /// If `cache.persist` is not set.
    pub on_by_default: bool,
    /// All that the upstream's answers depend on, such as its trust anchors. A file that was saved
    /// under other text is not loaded.
    pub provenance: String,
}

impl CacheFile {
    /// Loads the file, and saves it at intervals and when the daemon stops. If it is switched off,
    /// removes the one that an earlier run has left.
    pub fn keep<U: Upstream>(self, service: &Arc<Service<U>>, running: &Running) {
        let cache = service.settings().cache;
        if !cache.persist.unwrap_or(self.on_by_default) {
            return match self.state.remove(NAME) {
                Ok(true) => tracing::info!("cache.persist is off, so the saved cache is deleted"),
                Ok(false) => {}
                Err(error) => tracing::debug!("{error}"),
            };
        }
        let (file, tasks) = (Arc::new((self, service.clone())), running.tasks().clone());
        running.tasks().spawn_draining(async move {
            let loaded = file.clone();
            let mut goes_on =
                spawn_blocking(move || loaded.0.load(&loaded.1)).await.unwrap_or(false);
            while goes_on {
                goes_on =
                    timeout(cache.save_every.0.max(MIN_INTERVAL), tasks.stopping()).await.is_err();
                let file = file.clone();
                let _ = spawn_blocking(move || file.0.save(&file.1)).await;
            }
        });
    }

    fn now<U: Upstream>(&self, service: &Service<U>) -> (Stamp, Moment) {
        let provenance =
            checksum((self.provenance.clone() + &service.settings().provenance).as_bytes());
        (Stamp { provenance, time: SystemClock.unix_time() }, Moment::now())
    }

    /// Gives whether the file may be replaced.
    fn load<U: Upstream>(&self, service: &Service<U>) -> bool {
        let (path, settings) = (self.state.path(NAME), service.settings());
        let restore = |lookup, entry| {
            // A reload may have emptied the cache since.
            if service.settings().caches_like(&settings) {
                service.cache.restore(lookup, entry);
            }
        };
        let opened = File::open(&path).map_err(Unusable::Io);
        match opened.and_then(|file| format::read(file, self.now(service), restore)) {
            Ok(count) => tracing::info!("loaded {count} cached answers"),
            Err(Unusable::Io(error)) if error.kind() == ErrorKind::NotFound => {}
            Err(problem) => {
                tracing::warn!("{} is not loaded: {problem}", path.display());
                return !matches!(problem, Unusable::TooNew(_));
            }
        }
        true
    }

    fn save<U: Upstream>(&self, service: &Service<U>) {
        let (cache, now) = (&service.cache, self.now(service));
        if cache.take_change()
            && let Err(error) =
                self.state.save_stream(NAME, |out| format::write(out, now, cache.iter()))
        {
            tracing::warn!("the cache is not saved: {error}");
            cache.note_change();
        }
    }
}

/// Reads a file as if under the settings, and at the time, that its head names.
pub(crate) fn count_answers(file: &[u8]) -> Option<usize> {
    let (provenance, rest) = file.get(format::STAMP_OFFSET..)?.split_first_chunk()?;
    let stamp = Stamp {
        provenance: u32::from_be_bytes(*provenance),
        time: u64::from_be_bytes(*rest.first_chunk()?),
    };
    format::read(std::io::Cursor::new(file), (stamp, Moment::now()), |_, _| {}).ok()
}

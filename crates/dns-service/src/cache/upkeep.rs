//! Loads, saves and flushes a service's caches. The work is done on a blocking thread, while
//! queries are served.

use std::sync::Arc;
use std::time::Duration;

use odoh_daemon::{Running, StateDir, StateError};
use odoh_resolver::FlushScope;
use odoh_transport::run_blocking;
use tokio::time::timeout;

use super::file::{answers, infrastructure};
use super::persister::{Caches, Persister};
use crate::answer::service::Service;
use crate::answer::upstream::Upstream;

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
        *service.persister.lock() = Some(Persister::new(self.state, self.provenance));
        let interval = service.fixed.save_every.max(MIN_INTERVAL);
        let service = service.clone();
        let tasks = running.tasks().clone();
        running.tasks().spawn_with_cleanup(async move {
            let loader = service.clone();
            run_blocking(move || loader.with_persister(|_, _| {})).await;
            let mut keeps_saving = true;
            while keeps_saving {
                // When the daemon stops, the wait ends early and one last save follows.
                keeps_saving = timeout(interval, tasks.stopping()).await.is_err();
                let saver = service.clone();
                run_blocking(move || {
                    saver.with_persister(|persister, caches| persister.map(|one| one.save(caches)))
                })
                .await;
            }
        });
    }

    fn remove(&self) {
        for name in [answers::FILE.name, infrastructure::FILE.name] {
            match self.state.remove(name) {
                Ok(true) => tracing::info!("cache.persist is off, so the saved {name} is deleted"),
                Ok(false) => {}
                Err(error) => tracing::debug!("{error}"),
            }
        }
    }
}

impl<U: Upstream> Service<U> {
    /// Calls `act` with the persister, if the cache is saved, once its files have been loaded.
    fn with_persister<T>(&self, act: impl FnOnce(Option<&mut Persister>, &Caches<'_>) -> T) -> T {
        let settings = &|| self.settings();
        let caches = Caches { answers: &self.cache, resolver: self.upstream.resolver(), settings };
        let mut persister = self.persister.lock();
        if let Some(persister) = &mut *persister {
            persister.load_once(&caches);
        }
        act(persister.as_mut(), &caches)
    }

    /// Forgets all that is cached for the names in `scope`, in memory and in the saved files.
    /// Returns the number of answers that were removed. This blocks until the files are written.
    pub fn flush(&self, scope: &FlushScope) -> Result<usize, StateError> {
        self.with_persister(|persister, caches| {
            let removed = self.flush_memory(scope);
            persister.map_or(Ok(()), |persister| persister.save_or_delete(caches))?;
            Ok(removed)
        })
    }

    /// Keeps the saved cache through a change to the upstream's settings, which `provenance` now
    /// describes. Only the names in `invalid` are forgotten. This blocks until the files are written.
    pub fn carry_cache_over(&self, provenance: String, invalid: &FlushScope) {
        self.with_persister(|persister, caches| {
            if !invalid.is_empty() {
                self.flush_memory(invalid);
            }
            let Some(persister) = persister else { return };
            if persister.provenance != provenance || !invalid.is_empty() {
                persister.provenance = provenance;
                self.cache.note_change();
                if let Err(error) = persister.save_or_delete(caches) {
                    tracing::warn!("{error}");
                }
            }
        });
    }

    /// Flushes the answer cache last, as it is refilled from the other caches.
    fn flush_memory(&self, scope: &FlushScope) -> usize {
        if let Some(egress) = &self.egress {
            egress.checker.flush(scope);
        }
        if let Some(resolver) = self.upstream.resolver() {
            resolver.flush(scope);
        }
        self.cache.flush(scope)
    }
}

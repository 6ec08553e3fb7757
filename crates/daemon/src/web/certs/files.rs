//! A certificate and key in PEM files, which are read again whenever they change.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use odoh_transport::Tasks;
use odoh_transport::tls::{Certificates, Identity, ServerTls};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::Notify;

use crate::config::{ConfigError, ConfigFile};
use crate::fs::watch::FileWatch;

/// The `[tls]` section of a configuration, which names the PEM files of a certificate and its key.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsSection {
    cert: PathBuf,
    key: PathBuf,
}

/// The modification time and size of the certificate file and the key file, to detect changes.
type FileVersions = [Option<(SystemTime, u64)>; 2];

pub(crate) struct CertificateFiles {
    config: ConfigFile,
    paths: TlsSection,
    seen: FileVersions,
    identity: Identity,
}

impl TlsSection {
    fn versions(&self, config: &ConfigFile) -> FileVersions {
        [&self.cert, &self.key].map(|path| {
            let metadata = config.locate(path).metadata().ok()?;
            Some((metadata.modified().ok()?, metadata.len()))
        })
    }

    fn read(&self, config: &ConfigFile) -> Result<Identity, ConfigError> {
        let chain = config.load("tls.cert", &self.cert, Certificates::from_pem)?;
        config.load("tls.key", &self.key, |key| Identity::new(chain, key))
    }
}

impl CertificateFiles {
    pub(crate) fn load(config: &ConfigFile, paths: TlsSection) -> Result<Self, ConfigError> {
        // The metadata is taken first, so that a change during the read is noticed later.
        let seen = paths.versions(config);
        let identity = paths.read(config)?;
        if identity
            .chain()
            .validity()
            .is_some_and(|validity| !validity.contains(&SystemTime::now()))
        {
            tracing::warn!(
                "the certificate has expired or is not valid yet, by this machine's clock"
            );
        }
        Ok(Self { config: config.clone(), paths, seen, identity })
    }

    /// Presents the certificate through `tls` now, and again after each change to the files.
    pub(crate) fn watch(self, tls: ServerTls, tasks: &Tasks) -> Arc<CertificateWatcher> {
        tls.present(self.identity.clone());
        let watcher =
            Arc::new(CertificateWatcher { files: Mutex::new(self), tls, replaced: Notify::new() });
        tasks.spawn(watcher.clone().run());
        watcher
    }
}

/// Keeps the certificate that a server presents in step with its files.
pub(crate) struct CertificateWatcher {
    files: Mutex<CertificateFiles>,
    tls: ServerTls,
    /// Signals that a reload may have named other files.
    replaced: Notify,
}

impl CertificateWatcher {
    /// Switches to the files of a reloaded configuration.
    pub(crate) fn replace_with(&self, fresh: CertificateFiles) {
        let mut files = self.files.lock();
        self.tls.present(fresh.identity.clone());
        *files = fresh;
        self.replaced.notify_one();
    }

    async fn run(self: Arc<Self>) {
        let mut watch = FileWatch::default();
        loop {
            watch.watch(&self.paths());
            self.present_if_changed();
            tokio::select! {
                () = watch.changed() => {}
                () = self.replaced.notified() => {}
            }
        }
    }

    fn paths(&self) -> [PathBuf; 2] {
        let files = self.files.lock();
        [&files.paths.cert, &files.paths.key].map(|path| files.config.locate(path))
    }

    fn present_if_changed(&self) {
        let mut files = self.files.lock();
        let versions = files.paths.versions(&files.config);
        if std::mem::replace(&mut files.seen, versions) == versions {
            return;
        }
        match files.paths.read(&files.config) {
            Ok(identity) => {
                self.tls.present(identity);
                tracing::info!("the new certificate is in use");
            }
            Err(error) => tracing::error!("the old certificate stays in use: {error}"),
        }
    }
}

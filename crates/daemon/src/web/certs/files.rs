//! A certificate and key in PEM files, which are read again whenever they change.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::SystemTime;

use odoh_formats::Host;
use odoh_transport::Tasks;
use odoh_transport::tls::{Certificates, Identity, ServerTls};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::sync::Notify;

use super::validity::problem_with;
use crate::config::{ConfigError, ConfigFile};
use crate::fs::watch::FileWatch;

/// The `[tls]` section of a configuration, which names the PEM files of a certificate and its key.
#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsSection {
    cert: PathBuf,
    key: PathBuf,
}

#[derive(Clone)]
pub(crate) struct CertificateFiles {
    config: ConfigFile,
    paths: TlsSection,
    /// The certificate that the files held when the configuration was loaded.
    identity: Identity,
}

impl TlsSection {
    fn read(&self, config: &ConfigFile) -> Result<Identity, ConfigError> {
        let chain = config.load("tls.cert", &self.cert, Certificates::from_pem)?;
        config.load("tls.key", &self.key, |key| Identity::new(chain, key))
    }
}

impl CertificateFiles {
    pub(crate) fn load(config: &ConfigFile, paths: TlsSection) -> Result<Self, ConfigError> {
        let identity = paths.read(config)?;
        if let Some(problem) = problem_with(&identity, SystemTime::now()) {
            tracing::warn!("{problem}, by this machine's clock");
        }
        Ok(Self { config: config.clone(), paths, identity })
    }

    /// Returns the first host name of the certificate.
    pub(crate) fn host(&self) -> Option<Host> {
        self.identity.chain().host_name()?.parse().ok()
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
        // If the new certificate cannot be used yet, the task that is woken here says why.
        let _ = self.present(fresh.identity.clone());
        *files = fresh;
        self.replaced.notify_one();
    }

    async fn run(self: Arc<Self>) {
        let mut watch = FileWatch::default();
        let mut reported = None;
        loop {
            watch.watch(&self.paths());
            // The content is compared, as a copied folder may keep the times of the old files.
            let problem = self.present_from_files().err();
            if let Some(problem) = problem.as_ref().filter(|_| problem != reported) {
                tracing::error!("the old certificate stays in use: {problem}");
            }
            reported = problem;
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

    fn present_from_files(&self) -> Result<(), String> {
        let files = self.files.lock();
        let identity = files.paths.read(&files.config).map_err(|error| error.to_string())?;
        self.present(identity)
    }

    /// Presents `identity`, unless that would replace a valid certificate with an invalid one.
    fn present(&self, identity: Identity) -> Result<(), String> {
        let now = SystemTime::now();
        match (self.tls.identity(), problem_with(&identity, now)) {
            (Some(old), _) if old.chain() == identity.chain() => {}
            (Some(old), Some(problem)) if problem_with(&old, now).is_none() => {
                return Err(format!("in the new files, {problem}"));
            }
            _ => {
                self.tls.present(identity);
                tracing::info!("the new certificate is in use");
            }
        }
        Ok(())
    }
}

//! A certificate in files, taken up again whenever they change.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use odoh_transport::Tasks;
use odoh_transport::tls::{Certificates, Identity, ServerTls};
use parking_lot::Mutex;
use serde::Deserialize;

use crate::{ConfigError, ConfigFile};

/// Polling also sees a symbolic link that is switched, as certbot and Kubernetes do.
const POLL: Duration = Duration::from_secs(1);

/// `[tls]`
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsSection {
    cert: PathBuf,
    key: PathBuf,
}

/// Each file's time and size.
type Marks = [Option<(SystemTime, u64)>; 2];

pub(crate) struct CertificateFiles {
    config: ConfigFile,
    paths: TlsSection,
    seen: Marks,
    identity: Identity,
}

impl TlsSection {
    fn marks(&self, config: &ConfigFile) -> Marks {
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
        let (seen, identity) = (paths.marks(config), paths.read(config)?);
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

    /// Presents them now, and again after each change.
    pub(crate) fn watch(self, tls: ServerTls, tasks: &Tasks) -> Arc<Watched> {
        tls.present(self.identity.clone());
        let watched = Arc::new(Watched { files: Mutex::new(self), tls });
        let polled = watched.clone();
        tasks.spawn(async move {
            loop {
                tokio::time::sleep(POLL).await;
                polled.poll();
            }
        });
        watched
    }
}

pub(crate) struct Watched {
    files: Mutex<CertificateFiles>,
    tls: ServerTls,
}

impl Watched {
    pub(crate) fn replace_with(&self, fresh: CertificateFiles) {
        let mut files = self.files.lock();
        self.tls.present(fresh.identity.clone());
        *files = fresh;
    }

    fn poll(&self) {
        let mut files = self.files.lock();
        let marks = files.paths.marks(&files.config);
        if std::mem::replace(&mut files.seen, marks) == marks {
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

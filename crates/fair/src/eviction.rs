//! The signal that tells a holder to give something up.

use std::sync::Arc;

use tokio::sync::SetOnce;

/// A signal that is given once, and then stays. Clones share it.
#[derive(Clone, Default)]
pub struct Eviction(Arc<SetOnce<()>>);

impl Eviction {
    /// Gives the signal.
    pub fn signal(&self) {
        let _ = self.0.set(());
    }

    /// Returns whether the signal has been given.
    pub fn is_signalled(&self) -> bool {
        self.0.initialized()
    }

    /// Completes once the signal has been given.
    pub async fn signalled(&self) {
        self.0.wait().await;
    }

    /// Completes once `eviction` has been signalled, and never if there is none.
    pub async fn until_signalled(eviction: Option<&Self>) {
        match eviction {
            // The box keeps the future small for the many holders that cannot be evicted.
            Some(eviction) => Box::pin(eviction.signalled()).await,
            None => std::future::pending().await,
        }
    }
}

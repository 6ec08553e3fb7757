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
}

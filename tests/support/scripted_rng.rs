//! A random number generator that replays the bytes of a test vector.

use std::convert::Infallible;

use rand_core::{TryCryptoRng, TryRng, utils};

/// Yields the bytes of its script in order, and panics if they run out.
pub(crate) struct ScriptedRng {
    script: Vec<u8>,
    used: usize,
}

impl ScriptedRng {
    pub(crate) fn new(script: Vec<u8>) -> Self {
        Self { script, used: 0 }
    }

    /// Returns the bytes that have been drawn so far.
    pub(crate) fn used(&self) -> &[u8] {
        &self.script[..self.used]
    }
}

impl TryRng for ScriptedRng {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        utils::next_word_via_fill(self)
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        utils::next_word_via_fill(self)
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        bytes.copy_from_slice(&self.script[self.used..][..bytes.len()]);
        self.used += bytes.len();
        Ok(())
    }
}

impl TryCryptoRng for ScriptedRng {}

//! Limits the memory that a hostile store can make the target use. The redis crate buffers a reply
//! of any size until it is complete.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

/// The bytes that may arrive without completing a reply. This is room for sixteen of the largest
/// values, or for a burst of small ones.
const MAX_PENDING_BYTES: usize = 1 << 20;

/// Counts the bytes read from the store since the last complete reply.
#[derive(Clone, Default)]
pub(super) struct ReadLimit {
    pending_bytes: Arc<AtomicUsize>,
}

/// A reader that fails once its [`ReadLimit`] is exceeded.
pub(super) struct LimitedReader<R> {
    reader: R,
    limit: ReadLimit,
}

impl ReadLimit {
    /// Restarts the count, after a complete reply.
    pub(super) fn reset(&self) {
        self.pending_bytes.store(0, Relaxed);
    }

    /// Applies the limit to a connection.
    pub(super) fn wrap<R>(&self, reader: R) -> LimitedReader<R> {
        LimitedReader { reader, limit: self.clone() }
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for LimitedReader<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.limit.pending_bytes.load(Relaxed) > MAX_PENDING_BYTES {
            return Poll::Ready(Err(io::Error::other(
                "the store sends more than it was asked for",
            )));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.reader).poll_read(cx, buffer))?;
        self.limit.pending_bytes.fetch_add(buffer.filled().len() - before, Relaxed);
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn reading_fails_beyond_the_limit_unless_a_reply_resets_it() {
        let limit = ReadLimit::default();
        let mut buffer = vec![0; MAX_PENDING_BYTES + 1];
        let mut reader = limit.wrap(tokio::io::repeat(0));
        reader.read_exact(&mut buffer).await.unwrap();
        limit.reset();
        reader.read_exact(&mut buffer).await.unwrap();
        assert!(reader.read_u8().await.is_err());
    }
}

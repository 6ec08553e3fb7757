//! Bounds what a store can make us hold: the library buffers a reply of any size until it is whole.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, ReadBuf};

/// Bytes that may come before some reply is whole: sixteen of the largest, or a burst of small ones.
const ALLOWANCE: usize = 1 << 20;

/// Counts the bytes read since the last reply.
#[derive(Clone, Default)]
pub(super) struct Allowance(Arc<AtomicUsize>);

pub(super) struct Limited<R>(R, Allowance);

impl Allowance {
    pub(super) fn renew(&self) {
        self.0.store(0, Relaxed);
    }

    pub(super) fn limit<R>(&self, reader: R) -> Limited<R> {
        self.renew();
        Limited(reader, self.clone())
    }
}

impl<R: AsyncRead + Unpin> AsyncRead for Limited<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.1.0.load(Relaxed) > ALLOWANCE {
            return Poll::Ready(Err(io::Error::other(
                "the store sends more than it was asked for",
            )));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.0).poll_read(cx, buffer))?;
        self.1.0.fetch_add(buffer.filled().len() - before, Relaxed);
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;

    #[tokio::test]
    async fn reading_ends_unless_replies_become_whole() {
        let (allowance, mut buffer) = (Allowance::default(), vec![0; ALLOWANCE + 1]);
        let mut reader = allowance.limit(tokio::io::repeat(0));
        reader.read_exact(&mut buffer).await.unwrap();
        allowance.renew();
        reader.read_exact(&mut buffer).await.unwrap();
        assert!(reader.read_u8().await.is_err());
    }
}

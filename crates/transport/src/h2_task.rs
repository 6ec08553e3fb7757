//! Runs an HTTP/2 connection and all its streams as one task.
//!
//! As tasks of their own, streams would fight over the connection's lock from several cores, and each
//! response would take a TLS record and a system call. Here, what is ready together leaves together.
//! Work still spreads over the cores, by connection.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::StreamExt;
use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::task::AtomicWaker;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::sync::mpsc;

/// Reading, handling and writing wake each other in turn. After so many turns, other tasks get theirs.
const TURNS: usize = 8;

/// Takes the futures that hyper would have spawned.
#[derive(Clone)]
pub(crate) struct Executor(mpsc::UnboundedSender<BoxFuture<'static, ()>>);

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, stream: F) {
        // If the connection is gone, so is the need for it.
        let _ = self.0.send(Box::pin(stream));
    }
}

pub(crate) struct Streams {
    new: mpsc::UnboundedReceiver<BoxFuture<'static, ()>>,
    running: FuturesUnordered<BoxFuture<'static, ()>>,
}

impl Streams {
    pub(crate) fn new() -> (Self, Executor) {
        let (sender, new) = mpsc::unbounded_channel();
        (Self { new, running: FuturesUnordered::new() }, Executor(sender))
    }

    /// Ready once there is no stream, and none can come.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let is_closed = loop {
            // `poll_recv` alone would hold streams back once the connection has used up the task's budget.
            match self
                .new
                .try_recv()
                .map_or_else(|_| self.new.poll_recv(cx), |new| Poll::Ready(Some(new)))
            {
                Poll::Ready(Some(stream)) => self.running.push(stream),
                other => break other.is_ready(),
            }
        };
        while let Poll::Ready(Some(())) = self.running.poll_next_unpin(cx) {}
        if is_closed && self.running.is_empty() { Poll::Ready(()) } else { Poll::Pending }
    }

    pub(crate) async fn run(mut self) {
        in_turns(|cx| self.poll(cx)).await;
    }

    /// Runs them for as long as `connection` does.
    pub(crate) async fn beside(mut self, connection: impl Future<Output = ()>) {
        let mut connection = pin!(connection);
        in_turns(|cx| {
            let outcome = connection.as_mut().poll(cx);
            if outcome.is_pending() {
                let _ = self.poll(cx);
            }
            outcome
        })
        .await;
    }
}

/// A task that wakes itself has the runtime wake another thread, which costs more than a request. So
/// such a wake is caught, and answered on the spot.
async fn in_turns(mut poll: impl FnMut(&mut Context<'_>) -> Poll<()>) {
    let wakes = Arc::new(Wakes { state: ASLEEP.into(), task: AtomicWaker::new() });
    let waker = Waker::from(wakes.clone());
    poll_fn(|cx| {
        wakes.task.register(cx.waker());
        for _ in 0..TURNS {
            wakes.state.store(POLLING, SeqCst);
            let outcome = poll(&mut Context::from_waker(&waker));
            if outcome.is_ready()
                || wakes.state.compare_exchange(POLLING, ASLEEP, SeqCst, SeqCst).is_ok()
            {
                return outcome;
            }
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

const ASLEEP: u8 = 0;
const POLLING: u8 = 1;
const WOKEN: u8 = 2;

struct Wakes {
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for Wakes {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, SeqCst) == ASLEEP {
            self.task.wake();
        }
    }
}

/// Hides that a stream has vectored writes. With them, `h2` flushes after each body of 256 bytes or
/// more. Without, it gathers those of up to 1 KiB.
pub(crate) struct Gathering<S>(pub(crate) S);

impl<S: AsyncRead + Unpin> AsyncRead for Gathering<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Gathering<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, parts)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use hyper::rt::Executor as _;
    use tokio::sync::oneshot;

    use super::*;

    #[tokio::test]
    async fn a_stream_that_always_wakes_itself_lets_other_tasks_run() {
        let ((streams, executor), (done, finished)) = (Streams::new(), oneshot::channel());
        executor.execute(poll_fn(|cx| {
            cx.waker().wake_by_ref();
            Poll::Pending
        }));
        tokio::spawn(async { done.send(7) });
        streams.beside(async { assert_eq!(finished.await, Ok(7)) }).await;
    }
}

//! Runs an HTTP/2 connection and all its streams as one task.
//!
//! # Why not hyper-util's executor
//!
//! With `hyper_util::rt::TokioExecutor`, each stream is a task of its own. That suits large or slow
//! requests, but an ODoH message is a few hundred bytes, so the overhead dominates: the tasks contend
//! for the connection's lock from several cores, and each response takes its own TLS record and
//! system call. In a single task, frames that are ready at the same time are written together.
//!
//! The price is that one connection uses one core at a time. Different connections still run on
//! different cores. The protocol itself is left to hyper and `h2`: only the scheduling is here.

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

/// How often the task polls again after waking itself, before it yields to other tasks. Reading,
/// handling and writing wake each other in turn, so one request takes several polls.
const MAX_POLLS_BEFORE_YIELD: usize = 8;

/// A hyper executor that sends each future to a [`StreamSet`] instead of spawning it.
#[derive(Clone)]
pub(crate) struct Executor(mpsc::UnboundedSender<BoxFuture<'static, ()>>);

impl<F: Future<Output = ()> + Send + 'static> hyper::rt::Executor<F> for Executor {
    fn execute(&self, stream: F) {
        // Sending fails only after the connection has ended, when the stream has nothing left to do.
        let _ = self.0.send(Box::pin(stream));
    }
}

/// The futures that hyper has handed to the [`Executor`] of one connection.
pub(crate) struct StreamSet {
    incoming: mpsc::UnboundedReceiver<BoxFuture<'static, ()>>,
    running: FuturesUnordered<BoxFuture<'static, ()>>,
}

impl StreamSet {
    /// Creates an empty set, and the executor that adds to it.
    pub(crate) fn new() -> (Self, Executor) {
        let (sender, incoming) = mpsc::unbounded_channel();
        (Self { incoming, running: FuturesUnordered::new() }, Executor(sender))
    }

    /// Polls the streams. Returns `Ready` once all have finished and every executor is dropped.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<()> {
        let is_closed = loop {
            // `poll_recv` returns `Pending` once the connection has used up tokio's cooperative
            // budget for this task, which would delay new streams. `try_recv` ignores the budget,
            // but only `poll_recv` registers the waker.
            let received = match self.incoming.try_recv() {
                Ok(stream) => Poll::Ready(Some(stream)),
                Err(_) => self.incoming.poll_recv(cx),
            };
            match received {
                Poll::Ready(Some(stream)) => self.running.push(stream),
                Poll::Ready(None) => break true,
                Poll::Pending => break false,
            }
        };
        while let Poll::Ready(Some(())) = self.running.poll_next_unpin(cx) {}
        if is_closed && self.running.is_empty() { Poll::Ready(()) } else { Poll::Pending }
    }

    /// Runs the streams until all have finished and every executor is dropped. `drive` is called
    /// after each poll of the streams, so it sees what they have read.
    pub(crate) async fn run_beside(mut self, mut drive: impl FnMut(&mut Context<'_>)) {
        poll_absorbing_wakes(|cx| {
            let outcome = self.poll(cx);
            drive(cx);
            outcome
        })
        .await;
    }

    /// Runs `connection` and the streams together. The streams are dropped when `connection` ends.
    pub(crate) async fn run_with(mut self, connection: impl Future<Output = ()>) {
        let mut connection = pin!(connection);
        poll_absorbing_wakes(|cx| {
            let outcome = connection.as_mut().poll(cx);
            if outcome.is_pending() {
                let _ = self.poll(cx);
            }
            outcome
        })
        .await;
    }
}

/// Calls `poll` until it is ready, like [`poll_fn`], but polls again at once if it is woken while
/// it runs.
///
/// When a task wakes itself, tokio also wakes another worker thread, which costs more than handling
/// a request. Such wake-ups are therefore kept from the runtime.
async fn poll_absorbing_wakes(mut poll: impl FnMut(&mut Context<'_>) -> Poll<()>) {
    let filter = Arc::new(WakeFilter { state: ASLEEP.into(), task: AtomicWaker::new() });
    let waker = Waker::from(filter.clone());
    poll_fn(|cx| {
        filter.task.register(cx.waker());
        for _ in 0..MAX_POLLS_BEFORE_YIELD {
            filter.state.store(POLLING, SeqCst);
            if poll(&mut Context::from_waker(&waker)).is_ready() {
                return Poll::Ready(());
            }
            // The exchange fails if a wake-up arrived during the poll.
            if filter.state.compare_exchange(POLLING, ASLEEP, SeqCst, SeqCst).is_ok() {
                return Poll::Pending;
            }
        }
        // There is more work, but other tasks get to run first.
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// The task is waiting, so a wake-up has to reach the runtime.
const ASLEEP: u8 = 0;
/// The task is being polled, so a wake-up only has to be recorded.
const POLLING: u8 = 1;
/// The task has been woken, and will be polled again.
const WOKEN: u8 = 2;

/// A waker that passes a wake-up on to the task only while the task is asleep.
struct WakeFilter {
    /// [`ASLEEP`], [`POLLING`] or [`WOKEN`].
    state: AtomicU8,
    task: AtomicWaker,
}

impl Wake for WakeFilter {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if self.state.swap(WOKEN, SeqCst) == ASLEEP {
            self.task.wake();
        }
    }
}

/// A stream that reports no support for vectored writes, so that `h2` coalesces small frames.
///
/// With vectored writes, `h2` flushes after each body of 256 bytes or more. Without them, it copies
/// bodies of up to 1 KiB into one buffer. The wrapper works by leaving `is_write_vectored` at its
/// default of `false`. Vectored writes are still passed on, because the HTTP/1.1 server uses them.
pub(crate) struct CoalescedWrites<S>(pub(crate) S);

impl<S: AsyncRead + Unpin> AsyncRead for CoalescedWrites<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for CoalescedWrites<S> {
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
        let (streams, executor) = StreamSet::new();
        let (done, finished) = oneshot::channel();
        executor.execute(poll_fn(|cx| {
            cx.waker().wake_by_ref();
            Poll::Pending
        }));
        tokio::spawn(async { done.send(7) });
        streams.run_with(async { assert_eq!(finished.await, Ok(7)) }).await;
    }
}

//! DNS over UDP. One task reads a socket, because that is cheapest. When it falls behind, it wakes
//! further readers, up to one for each core.

mod socket;

use std::io;
use std::sync::Arc;

use odoh_fair::Holder;
use odoh_transport::Tasks;
use parking_lot::Mutex;
use quinn_udp::RecvMeta;
use tokio::net::UdpSocket;
use tokio::runtime::Handle;
use tokio::sync::Notify;

use crate::answer::service::{Progress, Service, Waiting};
use crate::answer::upstream::Upstream;
use crate::answer::via::Via;
use socket::{Batch, Socket};

/// The number of full batches in a row that shows a backlog rather than a burst.
const BACKLOG: usize = 4;

struct Listener<U> {
    service: Arc<Service<U>>,
    socket: Socket,
    /// Wakes one more reader.
    wake_reader: Notify,
    /// The replies of finished look-ups, which are about to be sent together.
    outbox: Mutex<Vec<(RecvMeta, Vec<u8>)>>,
    tasks: Tasks,
}

pub(super) fn serve<U: Upstream>(
    service: Arc<Service<U>>,
    socket: UdpSocket,
    tasks: &Tasks,
) -> io::Result<()> {
    let socket = Socket::new(socket)?;
    let listener = Arc::new(Listener {
        service,
        socket,
        wake_reader: Notify::new(),
        outbox: Mutex::default(),
        tasks: tasks.clone(),
    });
    for reader in 0..Handle::current().metrics().num_workers() {
        let listener = listener.clone();
        tasks.spawn(async move {
            let mut batch = None;
            loop {
                if reader > 0 {
                    listener.wake_reader.notified().await;
                }
                listener.catch_up(batch.get_or_insert_with(Batch::new)).await;
            }
        });
    }
    Ok(())
}

impl<U: Upstream> Listener<U> {
    /// Answers queries until few are waiting.
    async fn catch_up(self: &Arc<Self>, batch: &mut Batch) {
        for round in 1_usize.. {
            self.socket.receive(batch).await;
            self.answer(batch);
            if !batch.is_full() {
                return;
            }
            if round.is_multiple_of(BACKLOG) {
                self.wake_reader.notify_one();
                // The runtime wakes another core only when this task is rescheduled.
                reschedule().await;
            }
        }
    }

    fn answer(self: &Arc<Self>, batch: &Batch) {
        let mut replies = Vec::new();
        for (origin, packet) in batch.packets() {
            let client = origin.addr.ip();
            match self.service.begin(packet, Via::Udp(client), Holder::of(client)) {
                Progress::Done(reply) => replies.extend(reply.map(|reply| (origin, reply))),
                Progress::Waiting(waiting) => {
                    self.tasks.spawn_draining(self.clone().answer_later(origin, waiting));
                }
            }
        }
        self.socket.reply_to_all(&replies);
    }

    /// Replies to a query once its look-up has ended. Replies that are ready together share one
    /// system call, which the first of them makes.
    async fn answer_later(self: Arc<Self>, origin: RecvMeta, waiting: Waiting) {
        let reply = self.service.finish(waiting).await;
        let is_first = {
            let mut outbox = self.outbox.lock();
            outbox.push((origin, reply));
            outbox.len() == 1
        };
        if is_first {
            // Only the tasks that are already runnable go first, so an idle daemon adds no delay.
            reschedule().await;
            let replies = std::mem::take(&mut *self.outbox.lock());
            self.socket.reply_to_all(&replies);
        }
    }
}

/// Moves this task to the back of the run queue, from which an idle core can steal it. With
/// `yield_now`, the task would wait for its current core.
async fn reschedule() {
    let mut has_waited = false;
    std::future::poll_fn(|cx| match std::mem::replace(&mut has_waited, true) {
        true => std::task::Poll::Ready(()),
        false => {
            cx.waker().wake_by_ref();
            std::task::Poll::Pending
        }
    })
    .await;
}

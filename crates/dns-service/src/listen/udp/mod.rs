//! DNS over UDP. One reader serves a socket, as that is cheapest. When it falls behind, it calls in
//! others, up to one for each core.

mod socket;

use std::io;
use std::sync::Arc;

use odoh_transport::Tasks;
use tokio::net::UdpSocket;
use tokio::runtime::Handle;
use tokio::sync::Notify;

use crate::answer::service::Begun;
use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::answer::via::Via;
use socket::{Batch, Socket};

/// Full batches in a row that show a backlog, and not just a burst.
const BACKLOG: usize = 4;

struct Listener<U> {
    service: Arc<Service<U>>,
    socket: Socket,
    help_wanted: Notify,
    tasks: Tasks,
}

pub(super) fn serve<U: Upstream>(
    service: Arc<Service<U>>,
    socket: UdpSocket,
    tasks: &Tasks,
) -> io::Result<()> {
    let (socket, help_wanted) = (Socket::new(socket)?, Notify::new());
    let listener = Arc::new(Listener { service, socket, help_wanted, tasks: tasks.clone() });
    for reader in 0..Handle::current().metrics().num_workers() {
        let listener = listener.clone();
        tasks.spawn(async move {
            let mut batch = None;
            loop {
                if reader > 0 {
                    listener.help_wanted.notified().await;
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
                self.help_wanted.notify_one();
                // Only a task that gives way has the runtime put another core to work.
                give_way().await;
            }
        }
    }

    fn answer(self: &Arc<Self>, batch: &Batch) {
        let mut replies = Vec::new();
        for (origin, packet) in batch.packets() {
            match self.service.begin(packet, Via::Udp(origin.addr.ip())) {
                Begun::Done(reply) => replies.extend(reply.map(|reply| (origin, reply))),
                Begun::Waiting(waiting) => {
                    let listener = self.clone();
                    self.tasks.spawn_draining(async move {
                        listener.socket.reply(&origin, &listener.service.finish(waiting).await)
                    });
                }
            }
        }
        self.socket.reply_to_all(&replies);
    }
}

/// Goes to the back of the queue, from where an idle core can take it. `yield_now` would wait for this one.
async fn give_way() {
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

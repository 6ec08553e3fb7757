//! DNS over a byte stream, pipelined: each reply goes out when it is ready (RFC 7766 §6.2.1.1).

use std::pin::pin;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::OptionFuture;
use futures_util::stream::FuturesUnordered;
use odoh_resolver::{read_framed, write_framed};
use odoh_transport::Tasks;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{sleep, timeout};

/// The most queries in flight on one connection. At the limit, the connection is not read until one
/// is answered.
const MAX_PIPELINED: usize = 128;

/// The timeouts and the size limit of one connection.
#[derive(Clone, Copy)]
pub(super) struct StreamLimits {
    /// The time for the first query to arrive.
    pub(super) first_query: Duration,
    /// The time for another query to arrive, once every reply is written.
    pub(super) next_query: Duration,
    /// The time for the peer to accept a reply.
    pub(super) reply: Duration,
    /// The size of the largest query.
    pub(super) query_bytes: usize,
}

/// Answers a connection's queries until it is closed or idle, or the daemon stops.
///
/// `answer` returns a reply, and a guard that is held until the reply is written. If it returns
/// `None`, the peer is not speaking DNS, and the connection is closed.
pub(super) async fn answer_queries<Held, Answering>(
    (reader, mut writer): (impl AsyncRead + Unpin, impl AsyncWrite + Unpin),
    limits: StreamLimits,
    tasks: &Tasks,
    answer: impl Fn(Vec<u8>) -> Answering,
) where
    Answering: Future<Output = Option<(Vec<u8>, Held)>>,
{
    let next = |reader| Box::pin(next_query(reader, limits.query_bytes));
    let mut reading = Some(next(reader));
    let mut pending = FuturesUnordered::new();
    // A connection is idle only once every reply is out (RFC 7766 §3).
    let mut idle = pin!(sleep(limits.first_query));
    while reading.is_some() || !pending.is_empty() {
        let may_read = reading.is_some() && pending.len() < MAX_PIPELINED;
        tokio::select! {
            biased;
            Some(answered) = pending.next() => {
                let Some((reply, _held)): Option<(Vec<u8>, Held)> = answered else { return };
                let write = async { write_framed(&mut writer, &reply).await?; writer.flush().await };
                if !matches!(timeout(limits.reply, write).await, Ok(Ok(()))) {
                    return;
                }
                idle.set(sleep(limits.next_query));
            }
            () = &mut idle, if pending.is_empty() => break,
            () = tasks.stopping(), if reading.is_some() => reading = None,
            Some(read) = OptionFuture::from(reading.as_mut()), if may_read => {
                reading = read.map(|(packet, reader)| {
                    pending.push(answer(packet));
                    next(reader)
                });
            }
        }
    }
    let _ = timeout(limits.reply, writer.shutdown()).await;
}

/// Reads one query. The future owns the reader, so that a half-read query survives while a reply is
/// written.
async fn next_query<R: AsyncRead + Unpin>(mut reader: R, limit: usize) -> Option<(Vec<u8>, R)> {
    let mut bounded = (&mut reader).take((size_of::<u16>() + limit) as u64);
    Some((read_framed(&mut bounded).await.ok()?, reader))
}

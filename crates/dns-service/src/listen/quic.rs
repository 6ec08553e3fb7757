//! DNS over QUIC (RFC 9250): each query and its reply on a stream of their own.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use odoh_daemon::Error;
use odoh_daemon::web::Serving;
use odoh_resolver::write_framed;
use odoh_transport::server::{AdmittedConnection, Limits};
use odoh_transport::{Tasks, listen};
use odoh_wire::Message;
use quinn::crypto::rustls::QuicServerConfig;
use quinn::{
    Connection, Endpoint, EndpointConfig, Incoming, ReadToEndError, RecvStream, SendStream,
    ServerConfig, TokioRuntime, TransportConfig, VarInt,
};
use tokio::time::{Instant, sleep, timeout};

use crate::answer::service::Service;
use crate::answer::upstream::Upstream;
use crate::answer::via::Via;

const ALPN: &[u8] = b"doq";

// The error codes of RFC 9250 §4.3.
const NO_ERROR: VarInt = VarInt::from_u32(0);
const PROTOCOL_ERROR: VarInt = VarInt::from_u32(2);
const REQUEST_CANCELLED: VarInt = VarInt::from_u32(3);

/// The bytes that a peer may send ahead on one connection, which bounds the memory that it can make
/// us hold.
const CONNECTION_WINDOW: u32 = 64 << 10;
/// The most open streams on one connection. Each takes memory before its query is complete. RFC
/// 9114 advises the same number for HTTP/3.
const MAX_STREAMS: u32 = 100;
/// The most queries that are read at once. The other streams wait inside the connection's window.
const MAX_READING: usize = 4;
/// The most new connections that wait for the accept loop. Their addresses may be forged.
const MAX_INCOMING: usize = 1_024;
/// The most bytes that are buffered for each connection that waits for the accept loop.
const INCOMING_BYTES: u64 = 16 << 10;

/// A breach of RFC 9250 by the peer, which closes the connection (§4.3.3).
struct ProtocolViolation(&'static str);

/// Serves DoQ on `address` until the daemon stops, and returns the address that was bound.
pub(super) fn listen<U: Upstream>(
    address: SocketAddr,
    service: &Arc<Service<U>>,
    web: &Serving,
    tasks: &Tasks,
) -> Result<SocketAddr, Error> {
    let (socket, bound) = listen::udp(address)?;
    let server = web.server().clone();
    let tls = QuicServerConfig::try_from(web.tls().for_protocol(ALPN).config());
    let tls = Arc::new(tls.map_err(io::Error::other)?);
    let mut config = ServerConfig::with_crypto(tls);
    // A NAT may change a client's port. `answer_queries` ends a connection whose address changes.
    config.migration(true).max_incoming(MAX_INCOMING).incoming_buffer_size(INCOMING_BYTES);
    let runtime = Arc::new(TokioRuntime);
    let endpoint = Endpoint::new(
        EndpointConfig::default(),
        Some(config.clone()),
        socket.into_std()?,
        runtime,
    )?;
    let service = service.clone();
    let task_set = tasks.clone();
    tasks.spawn_draining(async move {
        while let Some(incoming) = until_stopping(&task_set, endpoint.accept()).await {
            let Some(incoming) = incoming else {
                return tracing::error!("the DoQ socket on {bound} has failed, and serves no more");
            };
            let peer = incoming.remote_address();
            // Validate the address first, so that a forged one takes no connection slot, evicts no
            // one and costs no signature.
            if !incoming.remote_address_validated() {
                drop(incoming.retry());
            } else if let Some(admitted) =
                server.admits(peer.ip()).then(|| server.admit_connection(peer)).flatten()
            {
                let service = service.clone();
                let tasks = task_set.clone();
                let config = config.clone();
                task_set.spawn_draining(async move {
                    admitted
                        .unless_evicted(serve(&service, &admitted, incoming, config, &tasks))
                        .await;
                });
            } else {
                incoming.refuse();
            }
        }
        endpoint.set_server_config(None);
        // Keep the endpoint until it has told its peers that their connections are closed.
        endpoint.wait_idle().await;
    });
    Ok(bound)
}

async fn until_stopping<T>(tasks: &Tasks, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        done = work => Some(done),
        () = tasks.stopping() => None,
    }
}

fn transport(limits: Limits) -> Arc<TransportConfig> {
    let mut transport = TransportConfig::default();
    transport
        .max_concurrent_bidi_streams(limits.streams.min(MAX_STREAMS).into())
        .max_concurrent_uni_streams(0u8.into())
        .datagram_receive_buffer_size(None)
        .receive_window(CONNECTION_WINDOW.into())
        .max_idle_timeout(limits.idle_timeout.max(limits.read_timeout).try_into().ok());
    transport.into()
}

async fn serve<U: Upstream>(
    service: &Arc<Service<U>>,
    admitted: &AdmittedConnection,
    incoming: Incoming,
    mut config: ServerConfig,
    tasks: &Tasks,
) {
    let limits = admitted.limits();
    config.transport_config(transport(limits));
    let Ok(connecting) = incoming.accept_with(config.into()) else { return };
    let handshake = until_stopping(tasks, timeout(limits.read_timeout, connecting));
    let Some(Ok(Ok(connection))) = handshake.await else { return };
    match answer_queries(service, admitted, &connection, tasks).await {
        Ok(()) => connection.close(NO_ERROR, b""),
        Err(ProtocolViolation(reason)) => connection.close(PROTOCOL_ERROR, reason.as_bytes()),
    }
}

/// Answers a connection's queries until it is idle or the daemon stops. Only streams count as
/// activity, so pings do not keep it open.
async fn answer_queries<U: Upstream>(
    service: &Arc<Service<U>>,
    admitted: &AdmittedConnection,
    connection: &Connection,
    tasks: &Tasks,
) -> Result<(), ProtocolViolation> {
    let limits = admitted.limits();
    let mut is_open = true;
    let mut reading = FuturesUnordered::new();
    let mut answering = FuturesUnordered::new();
    let mut idle = pin!(sleep(limits.read_timeout));
    while is_open || !answering.is_empty() {
        tokio::select! {
            biased;
            Some(answered) = answering.next() => {
                let _: () = answered?;
                idle.as_mut().reset(Instant::now() + limits.idle_timeout);
            }
            Some(read) = reading.next() => {
                let read: Option<_> = read?;
                answering.extend(read.map(|(query, send)| answer(service, admitted, query, send)));
            }
            () = tasks.stopping(), if is_open => is_open = false,
            opened = connection.accept_bi(), if is_open && reading.len() < MAX_READING => match opened {
                // Limits and access go by the address, so the client must connect again.
                Ok(_) if connection.remote_address().ip() != admitted.address() => break,
                Ok(streams) => reading.push(read_query(streams, limits)),
                Err(_) => is_open = false,
            },
            () = &mut idle, if answering.is_empty() && reading.is_empty() => break,
        }
    }
    Ok(())
}

/// Reads the query from a stream. Returns `None` if the peer has cancelled it.
async fn read_query(
    (mut send, mut receive): (SendStream, RecvStream),
    limits: Limits,
) -> Result<Option<(Vec<u8>, SendStream)>, ProtocolViolation> {
    let whole = receive.read_to_end(size_of::<u16>() + limits.body_bytes);
    match timeout(limits.read_timeout, whole).await {
        Ok(Ok(bytes)) => Ok(Some((unframe(&bytes)?.into(), send))),
        Ok(Err(ReadToEndError::TooLong)) => Err(ProtocolViolation("the query is too large")),
        Err(_) => Err(ProtocolViolation("the stream was not ended")),
        Ok(Err(ReadToEndError::Read(_))) => {
            let _ = send.reset(REQUEST_CANCELLED);
            Ok(None)
        }
    }
}

async fn answer<U: Upstream>(
    service: &Arc<Service<U>>,
    admitted: &AdmittedConnection,
    query: Vec<u8>,
    mut send: SendStream,
) -> Result<(), ProtocolViolation> {
    let via = Via::Quic(admitted.address());
    let answered = service.answer_within_limits(query, via, admitted).await;
    let (reply, _permit) = answered.ok_or(ProtocolViolation("the message is no query"))?;
    // The reply counts against the server's limits until the peer has received all of it.
    let deliver = async {
        write_framed(&mut send, &reply).await.ok()?;
        send.finish().ok()?;
        send.stopped().await.ok()
    };
    if timeout(admitted.limits().read_timeout, deliver).await.is_err() {
        let _ = send.reset(REQUEST_CANCELLED);
    }
    Ok(())
}

/// Returns the one query in a stream's bytes, and enforces the rules of RFC 9250 on it.
fn unframe(stream: &[u8]) -> Result<&[u8], ProtocolViolation> {
    let framed = stream.split_first_chunk();
    let (_, query) = framed
        .filter(|(length, query)| usize::from(u16::from_be_bytes(**length)) == query.len())
        .ok_or(ProtocolViolation("a stream must hold exactly one message"))?;
    let edns = Message::decode(query).ok().and_then(|message| message.edns);
    match query {
        _ if edns.is_some_and(|edns| edns.asks_keepalive()) => {
            Err(ProtocolViolation("edns-tcp-keepalive"))
        }
        [0, 0, ..] => Ok(query),
        _ => Err(ProtocolViolation("the message ID must be zero")),
    }
}

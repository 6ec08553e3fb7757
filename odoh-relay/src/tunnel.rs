//! `CONNECT`, just wide enough for a client to fetch a target's key list in its own TLS session.

use std::net::IpAddr;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use odoh_formats::Host;
use odoh_transport::Authority;
use odoh_transport::client::{Client, FetchError};
use odoh_transport::rate::{PerSource, Rate};
use odoh_transport::server::{self, Request, Response};
use odoh_transport::tls::read_client_hello;
use tokio::io::{self, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::error::{self, Fault};
use crate::key_copy::KeyCopies;

/// Each way: a handshake, a request and a key list.
const MAX_BYTES: usize = 32 << 10;
const MAX_TIME: Duration = Duration::from_secs(10);
/// Open at once, in all.
const MAX_TUNNELS: usize = 512;
/// For each source. A client that starts needs one tunnel for each of its targets.
const RATE: Rate =
    Rate { burst: NonZeroU32::new(30).expect("not zero"), every: Duration::from_secs(1) };

pub(crate) struct Tunnels {
    rate: PerSource,
    open: Arc<Semaphore>,
}

impl Tunnels {
    pub(crate) fn new() -> Self {
        Self { rate: PerSource::new(RATE), open: Arc::new(Semaphore::new(MAX_TUNNELS)) }
    }

    /// Leads only to where the relay itself has fetched the target's key list from.
    pub(crate) fn open(
        &self,
        request: Request,
        peer: IpAddr,
        target: Authority,
        copies: Arc<KeyCopies>,
        client: Arc<Client>,
    ) -> Result<Response, Fault> {
        let address = copies.source(&target).ok_or(Fault::Denied)?;
        if !self.rate.take(peer) {
            return Err(Fault::OverRate);
        }
        let place = self.open.clone().try_acquire_owned().map_err(|_| FetchError::Busy)?;
        tokio::spawn(timeout(MAX_TIME, async move {
            let _place = place;
            let mut near = server::tunnel(request).await?;
            let hello = hello_for(&target.host, &mut near).await?;
            let exact = Authority { host: Host::Address(address.ip()), port: address.port() };
            let far =
                client.dialer().dial(&exact).await.inspect_err(|_| copies.doubt_source(&target));
            carry(&hello, near, far.ok()?.0).await
        }));
        let mut response = server::response(StatusCode::OK, None, Bytes::new());
        error::mark(&mut response, format_args!(""));
        Ok(response)
    }
}

/// One address may serve many sites, so nothing is sent there unless it names the target.
async fn hello_for(host: &Host, near: &mut (impl AsyncRead + Unpin)) -> Option<Vec<u8>> {
    match (host, read_client_hello(near, MAX_BYTES).await?) {
        (Host::Name(name), (hello, Some(named))) if name.eq_ignore_ascii_case(&named) => {
            Some(hello)
        }
        (Host::Address(_), (hello, None)) => Some(hello),
        _ => None,
    }
}

async fn carry(hello: &[u8], near: impl AsyncRead + AsyncWrite, far: TcpStream) -> Option<()> {
    let ((near_reader, mut near_writer), (far_reader, mut far_writer)) =
        (io::split(near), far.into_split());
    let outward = async {
        io::copy(&mut hello.chain(near_reader).take(MAX_BYTES as u64), &mut far_writer).await?;
        far_writer.shutdown().await?;
        std::future::pending::<io::Result<()>>().await
    };
    let inward = async {
        io::copy(&mut far_reader.take(MAX_BYTES as u64), &mut near_writer).await?;
        near_writer.shutdown().await
    };
    tokio::select! {
        ended = outward => ended.ok(),
        ended = inward => ended.ok(),
    }
}

//! A SOCKS5 and HTTP proxy that records its requests, and reaches only loopback.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

const SOCKS_VERSION: u8 = 5;
const SOCKS_PASSWORD_METHOD: u8 = 2;

/// One connection that a [`RecordingProxy`] was asked to make.
#[derive(Clone, Debug)]
pub struct ProxyRequest {
    /// The host name, as the client sent it.
    pub host: String,
    /// The port, at which the proxy connects to 127.0.0.1 whatever the host.
    pub port: u16,
    /// `USER:PASSWORD` for SOCKS5, or the value of `Proxy-Authorization`. Empty if there are none.
    pub credentials: String,
}

/// A proxy that takes SOCKS5 and HTTP `CONNECT` on one port, until its tokio runtime ends.
pub struct RecordingProxy {
    /// The address that it listens on.
    pub address: SocketAddr,
    requests: Arc<Mutex<Vec<ProxyRequest>>>,
}

impl RecordingProxy {
    /// Starts a proxy on a free port of 127.0.0.1.
    pub async fn start() -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await.expect("a free port");
        let address = listener.local_addr().expect("a bound socket");
        let proxy = Self { address, requests: Arc::default() };
        let requests = proxy.requests.clone();
        tokio::spawn(async move {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(BufReader::new(stream), requests.clone()));
            }
        });
        proxy
    }

    /// Returns the requests so far.
    pub fn requests(&self) -> Vec<ProxyRequest> {
        self.requests.lock().clone()
    }
}

async fn serve(
    mut client: BufReader<TcpStream>,
    requests: Arc<Mutex<Vec<ProxyRequest>>>,
) -> io::Result<()> {
    let (request, acceptance): (_, &[u8]) = match client.fill_buf().await?.first() {
        Some(&SOCKS_VERSION) => (read_socks(&mut client).await?, &[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]),
        _ => (read_connect(&mut client).await?, b"HTTP/1.1 200 OK\r\n\r\n"),
    };
    requests.lock().push(request.clone());
    let mut server = TcpStream::connect((Ipv4Addr::LOCALHOST, request.port)).await?;
    client.write_all(acceptance).await?;
    tokio::io::copy_bidirectional(&mut client, &mut server).await.map(drop)
}

async fn read_socks(client: &mut BufReader<TcpStream>) -> io::Result<ProxyRequest> {
    client.read_u8().await?;
    let mut credentials = String::new();
    if read_counted(client).await?.as_bytes().contains(&SOCKS_PASSWORD_METHOD) {
        client.write_all(&[SOCKS_VERSION, SOCKS_PASSWORD_METHOD]).await?;
        client.read_u8().await?;
        credentials = format!("{}:{}", read_counted(client).await?, read_counted(client).await?);
        client.write_all(&[1, 0]).await?;
    } else {
        client.write_all(&[SOCKS_VERSION, 0]).await?;
    }
    assert_eq!(client.read_u32().await?, 0x0501_0003, "expected CONNECT to a host name");
    let host = read_counted(client).await?;
    Ok(ProxyRequest { host, port: client.read_u16().await?, credentials })
}

/// Reads a length byte, and that much text.
async fn read_counted(client: &mut BufReader<TcpStream>) -> io::Result<String> {
    let mut bytes = vec![0; client.read_u8().await?.into()];
    client.read_exact(&mut bytes).await?;
    Ok(String::from_utf8_lossy(&bytes).into())
}

async fn read_connect(client: &mut BufReader<TcpStream>) -> io::Result<ProxyRequest> {
    let mut head = String::new();
    while client.read_line(&mut head).await? > "\r\n".len() {}
    let destination = head.split(' ').nth(1).and_then(|text| text.rsplit_once(':'));
    let (host, port) = destination.ok_or(io::ErrorKind::InvalidData)?;
    let credentials = head.lines().find_map(|line| line.strip_prefix("proxy-authorization: "));
    Ok(ProxyRequest {
        host: host.into(),
        port: port.parse().map_err(io::Error::other)?,
        credentials: credentials.unwrap_or_default().into(),
    })
}

//! HTTP fixtures: a temporary folder with certificates, scripted HTTPS servers, and clients.

use std::collections::HashMap;
use std::fs;
use std::io::{self, Write};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::future::BoxFuture;
use odoh_transport::Tasks;
use odoh_transport::client::{Client, Dialer, Lookup, PoolLimits};
use odoh_transport::server::{Handler, Request, Response, Rules, Server};
use tempfile::TempDir;

use crate::Ca;

/// A host name lookup that resolves every name to 127.0.0.1.
pub struct AllOnLoopback;

impl Lookup for AllOnLoopback {
    fn addresses<'a>(&'a self, _: &'a str) -> BoxFuture<'a, Vec<IpAddr>> {
        Box::pin(async { vec![Ipv4Addr::LOCALHOST.into()] })
    }
}

/// An HTTP handler made from a closure that takes the request and the peer's address.
pub struct Respond<F>(pub F);

impl<F, R> Handler for Respond<F>
where
    F: Fn(Request, SocketAddr) -> R + Send + Sync + 'static,
    R: Future<Output = Response> + Send + 'static,
{
    fn handle(&self, request: Request, peer: SocketAddr) -> BoxFuture<'_, Response> {
        let Self(respond) = self;
        Box::pin(respond(request, peer))
    }
}

/// A CA, a temporary folder and any number of HTTPS servers for one test. Dropping it deletes the
/// folder and stops the servers.
pub struct Site {
    /// The CA that issues the certificates in the folder and those of the servers.
    pub ca: Ca,
    folder: TempDir,
    tasks: Tasks,
}

impl Site {
    /// Creates a site whose folder holds `ca.pem`, and `HOST.pem` and `HOST.key` for each host.
    pub fn new(hosts: &[&str]) -> Self {
        let ca = Ca::generate();
        let folder = tempfile::tempdir().expect("a temporary folder");
        ca.write_to(folder.path(), hosts).expect("a writable folder");
        Self { ca, folder, tasks: Tasks::default() }
    }

    /// Returns the path of a file in the temporary folder.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file in the temporary folder, and returns its path.
    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        fs::write(self.path(name), content).expect("a writable folder");
        self.path(name)
    }

    /// Serves HTTPS as `host` on a free port of 127.0.0.1, and returns `HOST:PORT`.
    pub fn serve(&self, host: &str, handler: impl Handler) -> String {
        let server = Server::new(Arc::new(handler), Rules::default(), &self.tasks);
        let bound = server.listen((Ipv4Addr::LOCALHOST, 0).into(), Some(self.ca.server_tls(host)));
        format!("{host}:{}", bound.expect("a free port").port())
    }

    /// Returns an HTTPS client that trusts the CA and can connect only to loopback addresses.
    pub fn client(&self) -> Client {
        let dialer = Dialer::new(HashMap::new(), Arc::new(AllOnLoopback))
            .guarded(|address| address.is_loopback());
        Client::new(dialer, self.ca.client_tls(), PoolLimits::default())
    }
}

impl Drop for Site {
    fn drop(&mut self) {
        self.tasks.cancel();
    }
}

/// Sends one plain HTTP request, such as `GET /metrics`, and returns the status and the body.
///
/// `headers` are whole lines. A `Host` header is added unless they include one.
pub fn plain_http(
    server: SocketAddr,
    request: &str,
    headers: &[&str],
    body: &str,
) -> (u16, String) {
    let has_host = headers.iter().any(|line| line.starts_with("Host:"));
    let own = [format!("Content-Length: {}", body.len())]
        .into_iter()
        .chain((!has_host).then(|| format!("Host: {server}")));
    let lines: String =
        own.chain(headers.iter().map(|line| line.to_string())).map(|line| line + "\r\n").collect();
    let mut stream = TcpStream::connect(server).expect("a listener");
    write!(stream, "{request} HTTP/1.0\r\n{lines}\r\n{body}").expect("an open connection");
    let response = io::read_to_string(stream).expect("text");
    let (head, body) = response.split_once("\r\n\r\n").expect("a response");
    (head["HTTP/1.0 ".len()..][..3].parse().expect("a status"), body.into())
}

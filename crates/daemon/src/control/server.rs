//! Serves the JSON API on the control socket.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use odoh_transport::Tasks;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};

use super::request::TIME_LIMIT;
use super::socket::Listener;
use crate::admin::Admin;
use crate::fs::atomic::create_private_folder;

/// The most commands that are served at once. Further ones wait.
const MAX_CONNECTIONS: usize = 16;
/// The size limit for a request's body, which holds a name and a few numbers.
const MAX_BODY_BYTES: usize = 16 << 10;
/// The pause before the socket is tried again, after an error or while another daemon has it.
const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// Serves `admin` on the control socket in `folder`. A failure is only logged, because the daemon
/// can answer queries without the socket.
pub(crate) fn start(folder: PathBuf, admin: Arc<Admin>, tasks: &Tasks) {
    let role = admin.role();
    match bind(&folder, role) {
        Ok(listener) => tasks.spawn(serve(listener, admin, tasks.clone())),
        // The other daemon may be the previous run, which has yet to exit.
        Err(error) if error.kind() == ErrorKind::AddrInUse => {
            tracing::warn!(
                "another odoh-{role} uses {}, so commands such as `status` reach that one",
                folder.display()
            );
            tasks.spawn(serve_once_free(folder, admin, tasks.clone()));
        }
        Err(error) => tracing::warn!(
            "commands such as `status` will not work, as no socket can be made in {}: {error} \
             (state_dir sets the folder)",
            folder.display()
        ),
    }
}

fn bind(folder: &Path, role: &str) -> io::Result<Listener> {
    create_private_folder(folder)?;
    Listener::bind(folder, role)
}

async fn serve_once_free(folder: PathBuf, admin: Arc<Admin>, tasks: Tasks) {
    loop {
        sleep(RETRY_PAUSE).await;
        if let Ok(listener) = bind(&folder, admin.role()) {
            return serve(listener, admin, tasks).await;
        }
    }
}

async fn serve(mut listener: Listener, admin: Arc<Admin>, tasks: Tasks) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Ok(slot) = slots.clone().acquire_owned().await {
        let Ok(stream) = listener.accept().await else {
            // The process may be out of file descriptors.
            sleep(RETRY_PAUSE).await;
            continue;
        };
        let admin = admin.clone();
        tasks.spawn_transient(async move {
            let service = service_fn(|request| respond(admin.clone(), request));
            let connection = http1::Builder::new().serve_connection(TokioIo::new(stream), service);
            let _ = timeout(TIME_LIMIT, connection).await;
            drop(slot);
        });
    }
}

async fn respond(
    admin: Arc<Admin>,
    request: http::Request<Incoming>,
) -> io::Result<http::Response<Full<bytes::Bytes>>> {
    let (head, body) = request.into_parts();
    let body = Limited::new(body, MAX_BODY_BYTES).collect().await.map_err(io::Error::other)?;
    let request = http::Request::from_parts(head, body.to_bytes());
    let response = match admin.health_or_metrics(&request) {
        Some(response) => response,
        None => admin.api(request).await,
    };
    Ok(response.map(Full::new))
}

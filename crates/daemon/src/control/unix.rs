//! The control socket on Unix: `ROLE.sock` in the state folder.

use std::fs::{self, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::os::unix::net;
use std::path::{Path, PathBuf};
use std::time::Duration;

use tokio::net::{UnixListener, UnixSocket, UnixStream};

use crate::fs::atomic::Mode;

/// The longest path that fits a socket's address on every Unix. macOS has room for 104 bytes.
const MAX_ADDRESS_BYTES: usize = 100;
/// The connections that may wait to be accepted. Commands are few.
const BACKLOG: u32 = 16;

/// A listening control socket, whose file is removed on drop.
pub(super) struct Listener {
    listener: UnixListener,
    path: PathBuf,
}

fn file_name(role: &str) -> String {
    format!("{role}.sock")
}

impl Listener {
    /// Creates the socket. Fails with `AddrInUse` if another daemon is serving it.
    pub(super) fn bind(folder: &Path, role: &str) -> io::Result<Self> {
        let path = folder.join(file_name(role));
        if path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket()) {
            match with_address(folder, role, |address| net::UnixStream::connect(address)) {
                // A daemon that was killed has left the file behind.
                Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
                    fs::remove_file(&path)?;
                }
                _ => return Err(ErrorKind::AddrInUse.into()),
            }
        }
        let socket = UnixSocket::new_stream()?;
        with_address(folder, role, |address| socket.bind(address))?;
        // Nobody can connect before `listen`, so the umask's permissions never apply.
        fs::set_permissions(&path, Permissions::from_mode(Mode::Private as u32))?;
        Ok(Self { listener: socket.listen(BACKLOG)?, path })
    }

    pub(super) async fn accept(&mut self) -> io::Result<UnixStream> {
        let (stream, _) = self.listener.accept().await?;
        Ok(stream)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Connects to the daemon. Each read and write then waits for `timeout` at most.
pub(super) fn connect(folder: &Path, role: &str, timeout: Duration) -> io::Result<net::UnixStream> {
    let stream = with_address(folder, role, |address| net::UnixStream::connect(address))?;
    stream.set_read_timeout(Some(timeout))?;
    stream.set_write_timeout(Some(timeout))?;
    Ok(stream)
}

/// Calls `act` with a path of the socket that is short enough for a socket's address.
fn with_address<T>(
    folder: &Path,
    role: &str,
    act: impl FnOnce(&Path) -> io::Result<T>,
) -> io::Result<T> {
    let path = folder.join(file_name(role));
    if path.as_os_str().len() <= MAX_ADDRESS_BYTES {
        return act(&path);
    }
    with_short_path(folder, |short| act(&short.join(file_name(role))))
}

/// Reaches `folder` through a file descriptor, which also works under Landlock.
#[cfg(target_os = "linux")]
fn with_short_path<T>(folder: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    use std::os::fd::AsRawFd;

    let open = fs::File::open(folder)?;
    act(Path::new(&format!("/proc/self/fd/{}", open.as_raw_fd())))
}

/// Reaches `folder` through a temporary symbolic link.
#[cfg(not(target_os = "linux"))]
fn with_short_path<T>(folder: &Path, act: impl FnOnce(&Path) -> io::Result<T>) -> io::Result<T> {
    let link = PathBuf::from(format!("/tmp/odoh-{:032x}", rand::random::<u128>()));
    std::os::unix::fs::symlink(std::path::absolute(folder)?, &link)?;
    let outcome = act(&link);
    let _ = fs::remove_file(&link);
    outcome
}

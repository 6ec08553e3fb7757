//! The control socket on Windows: a named pipe, whose random name is in the state folder's
//! `ROLE.pipe`.
//!
//! By a pipe's default rights, only its owner and administrators may write to it. The random name
//! keeps other users from creating the pipe first.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::mem::replace;
use std::path::{Path, PathBuf};
use std::thread::sleep;
use std::time::{Duration, Instant};

use tokio::net::windows::named_pipe::{NamedPipeServer, ServerOptions};

use crate::fs::atomic::{Mode, replace_file};
use crate::fs::read::read_small_text;

const PIPE_PREFIX: &str = r"\\.\pipe\odoh-";
/// Windows' error for a pipe whose instances are all in use.
const ERROR_PIPE_BUSY: i32 = 231;
/// The pause before a busy pipe is tried again. The daemon opens the next instance at once.
const BUSY_PAUSE: Duration = Duration::from_millis(20);

/// A listening pipe. The file that names it is removed on drop.
pub(super) struct Listener {
    name: String,
    /// The instance to which the next command will connect.
    next: NamedPipeServer,
    path: PathBuf,
}

fn name_file(folder: &Path, role: &str) -> PathBuf {
    folder.join(format!("{role}.pipe"))
}

impl Listener {
    /// Creates the pipe. Fails with `AddrInUse` if another daemon is serving one.
    pub(super) fn bind(folder: &Path, role: &str) -> io::Result<Self> {
        if connect(folder, role, BUSY_PAUSE).is_ok() {
            return Err(ErrorKind::AddrInUse.into());
        }
        let name = format!("{PIPE_PREFIX}{:032x}", rand::random::<u128>());
        let next = ServerOptions::new().first_pipe_instance(true).create(&name)?;
        let path = name_file(folder, role);
        replace_file(&path, name.as_bytes(), Mode::Private)?;
        Ok(Self { name, next, path })
    }

    pub(super) async fn accept(&mut self) -> io::Result<NamedPipeServer> {
        let connected = self.next.connect().await;
        let current = replace(&mut self.next, ServerOptions::new().create(&self.name)?);
        connected.map(|()| current)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

/// Connects to the daemon, and waits for `timeout` at most while its pipe is busy.
pub(super) fn connect(folder: &Path, role: &str, timeout: Duration) -> io::Result<File> {
    let name = read_small_text(&name_file(folder, role))?;
    // A damaged file must not make a command write to some other path.
    let is_random = |suffix: &str| suffix.bytes().all(|byte| byte.is_ascii_hexdigit());
    if !name.strip_prefix(PIPE_PREFIX).is_some_and(is_random) {
        return Err(ErrorKind::NotFound.into());
    }
    let started = Instant::now();
    loop {
        match File::options().read(true).write(true).open(&*name) {
            Err(error)
                if error.raw_os_error() == Some(ERROR_PIPE_BUSY) && started.elapsed() < timeout =>
            {
                sleep(BUSY_PAUSE);
            }
            outcome => return outcome,
        }
    }
}

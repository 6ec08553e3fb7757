//! The log file of a daemon that has no standard error, as under the Windows service manager.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

/// The size at which the log becomes `NAME.old` and a new one begins. Nothing else rotates it, and
/// this holds tens of thousands of lines.
const MAX_BYTES: u64 = 4 << 20;

#[cfg(windows)]
static PATH: std::sync::OnceLock<PathBuf> = std::sync::OnceLock::new();

/// Sends all further log lines to the file at `path`.
#[cfg(windows)]
pub(super) fn redirect_to(path: &Path) {
    let _ = PATH.set(path.into());
}

/// Returns the log file if there is one, and else standard error.
#[cfg(windows)]
pub(crate) fn output() -> Box<dyn Write> {
    match PATH.get() {
        Some(path) => Box::new(LogFile(path)),
        None => Box::new(io::stderr()),
    }
}

/// A log that is opened for each write, so that the user may move or delete it at any time.
struct LogFile<'a>(&'a Path);

impl Write for LogFile<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        // Two threads must not both rotate, or the second would replace the old log with the new.
        static WRITING: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
        let _writing = WRITING.lock();
        if self.0.metadata().is_ok_and(|log| log.len() >= MAX_BYTES) {
            fs::rename(self.0, older(self.0))?;
        }
        File::options().create(true).append(true).open(self.0)?.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn older(path: &Path) -> PathBuf {
    path.with_added_extension("old")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_log_replaces_the_older_one() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("client.log");
        let mut log = LogFile(&path);
        for filler in [b'a', b'b'] {
            log.write_all(&vec![filler; MAX_BYTES as usize]).unwrap();
        }
        log.write_all(b"one\n").unwrap();
        log.write_all(b"two\n").unwrap();
        assert_eq!(fs::read(&path).unwrap(), b"one\ntwo\n");
        assert!(fs::read(older(&path)).unwrap() == vec![b'b'; MAX_BYTES as usize]);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    }
}

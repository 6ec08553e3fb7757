//! Waits for files to change, without waking while they do not.

use std::path::PathBuf;
use std::time::Duration;

use tokio::time::sleep;

/// How often files are looked at where the system gives no notifications.
const POLL_INTERVAL: Duration = Duration::from_secs(1);

/// Tells its owner when to look at some files again.
///
/// Call [`watch`](Self::watch), read the files, and then await [`changed`](Self::changed). In that
/// order no change is missed.
#[derive(Default)]
pub struct FileWatch {
    #[cfg(target_os = "linux")]
    notifications: Option<linux::Notifications>,
}

impl FileWatch {
    /// Watches `files`, which need not exist. Call this each time round, as a symbolic link may
    /// have come to lead elsewhere.
    #[cfg_attr(not(target_os = "linux"), expect(unused_variables))]
    pub fn watch(&mut self, files: &[PathBuf]) {
        #[cfg(target_os = "linux")]
        {
            if self.notifications.is_none() {
                self.notifications = linux::Notifications::new().ok();
            }
            if let Some(notifications) = &mut self.notifications {
                notifications.watch(files);
            }
        }
    }

    /// Completes when one of the files may have changed, and within a minute in any case.
    pub async fn changed(&self) {
        #[cfg(target_os = "linux")]
        if let Some(notifications) = self.notifications.as_ref().filter(|all| all.is_complete) {
            return notifications.next().await;
        }
        sleep(POLL_INTERVAL).await;
    }
}

#[cfg(target_os = "linux")]
mod linux {
    use std::io;
    use std::path::{self, Path, PathBuf};
    use std::time::Duration;

    use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
    use tokio::net::unix::pipe::Receiver;
    use tokio::time::{sleep, timeout};

    /// The longest wait. A network file system gives no notice of changes made elsewhere.
    const LONGEST_WAIT: Duration = Duration::from_secs(60);
    /// The pause after a notification. It lets a writer finish related files, such as a certificate
    /// and its key, and bounds the work that a busy folder causes.
    const SETTLE_TIME: Duration = Duration::from_millis(200);
    /// Room for many events, of which each has at most 272 bytes.
    const BUFFER_BYTES: usize = 4_096;

    /// Writes count only once they are closed, so that a log in the same folder causes no wakes.
    const EVENTS: WatchFlags = WatchFlags::CLOSE_WRITE
        .union(WatchFlags::ATTRIB)
        .union(WatchFlags::CREATE)
        .union(WatchFlags::DELETE)
        .union(WatchFlags::MOVE)
        .union(WatchFlags::MOVE_SELF);

    pub(super) struct Notifications {
        /// Not a pipe, but read like one.
        inotify: Receiver,
        /// Whether every file's folder is being watched.
        pub(super) is_complete: bool,
    }

    impl Notifications {
        pub(super) fn new() -> io::Result<Self> {
            let inotify = inotify::init(CreateFlags::CLOEXEC | CreateFlags::NONBLOCK)?;
            Ok(Self { inotify: Receiver::from_owned_fd_unchecked(inotify)?, is_complete: false })
        }

        pub(super) fn watch(&mut self, files: &[PathBuf]) {
            let add = |path: &Path| inotify::add_watch(&self.inotify, path, EVENTS).is_ok();
            self.is_complete = files.iter().all(|file| {
                // The file itself may be a mount, as in a container, whose folder sees no event.
                add(file);
                let Ok(file) = path::absolute(file) else { return false };
                // certbot and Kubernetes renew a file by switching a link somewhere on the way to
                // it.
                let links = file.ancestors().filter(|ancestor| ancestor.is_symlink());
                let behind_links = file.canonicalize().ok();
                let entries = links.chain([&*file]).chain(behind_links.as_deref());
                entries.filter_map(Path::parent).all(add)
            });
        }

        pub(super) async fn next(&self) {
            if timeout(LONGEST_WAIT, self.inotify.readable()).await.is_ok() {
                sleep(SETTLE_TIME).await;
                let mut events = [0; BUFFER_BYTES];
                while self.inotify.try_read(&mut events).is_ok_and(|count| count > 0) {}
            }
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use tokio::time::timeout;

    use super::*;

    #[tokio::test]
    async fn a_new_file_a_write_and_a_switched_link_are_noticed_but_a_read_is_not() {
        let folder = tempfile::tempdir().unwrap();
        let path = |name: &str| folder.path().join(name);
        fs::create_dir(path("old")).unwrap();
        fs::create_dir(path("new")).unwrap();
        symlink(path("old"), path("live")).unwrap();
        let mut watch = FileWatch::default();
        let changes: [&dyn Fn(); 3] = [
            &|| fs::write(path("old/cert"), "first").unwrap(),
            &|| fs::write(path("old/cert"), "second").unwrap(),
            &|| {
                symlink(path("new"), path("next")).unwrap();
                fs::rename(path("next"), path("live")).unwrap();
            },
        ];
        for change in changes {
            watch.watch(&[path("live/cert")]);
            drop(fs::read(path("live/cert")));
            let quiet = timeout(POLL_INTERVAL + POLL_INTERVAL / 4, watch.changed());
            assert!(quiet.await.is_err(), "nothing has changed");
            change();
            assert!(timeout(30 * POLL_INTERVAL, watch.changed()).await.is_ok());
        }
    }
}

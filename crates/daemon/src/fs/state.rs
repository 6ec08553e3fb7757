//! Files that outlive the process: each with a format version, replaced atomically, private to the
//! daemon's user. The small ones are JSON.

use std::fs::{self, File};
use std::io::{self, BufWriter, ErrorKind, Write};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::atomic::{Mode, create_private, replace_with, staged};
use super::read::read_bounded;

/// Far above any state file, so that a stray one cannot fill the memory.
const MAX_BYTES: u64 = 16 << 20;

/// Damaged copies of one file that are kept. Beyond that, something is wrong with the disk.
const MAX_SET_ASIDE: u32 = 100;

/// The content of one file.
pub trait StateFile: Serialize + DeserializeOwned {
    const NAME: &str;
    const VERSION: u32;
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum StateError {
    #[error("cannot use {}: {source} (state_dir sets the folder)", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error("{} has format version {found}, from a newer release; it is left as it is", path.display())]
    TooNew { path: PathBuf, found: u32 },
    #[error("{} is damaged", path.display())]
    Damaged { path: PathBuf },
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

#[derive(Deserialize)]
struct AnyContent {}

/// The folder is made when the first file is saved.
#[derive(Clone, Debug)]
pub struct StateDir(PathBuf);

impl StateDir {
    pub(crate) fn at(folder: PathBuf) -> Self {
        Self(folder)
    }

    /// `None` if there is no such file. A damaged one is reported, set aside and counts as none.
    pub fn load<T: StateFile>(&self) -> Result<Option<T>, StateError> {
        match self.peek() {
            Err(StateError::Damaged { path }) => {
                let aside = set_aside(&path)
                    .map_err(|source| StateError::Io { path: path.clone(), source })?;
                tracing::warn!(
                    "{} is damaged, and has been moved to {}",
                    path.display(),
                    aside.display()
                );
                Ok(None)
            }
            loaded => loaded,
        }
    }

    /// Like [`load`](Self::load), but changes nothing. For a command that runs beside the daemon.
    pub fn peek<T: StateFile>(&self) -> Result<Option<T>, StateError> {
        let path = self.path(T::NAME);
        let bytes = match read_bounded(&path, MAX_BYTES) {
            Ok(bytes) => bytes,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(source) => return Err(StateError::Io { path, source }),
        };
        if let Ok(Versioned { version, content: AnyContent {} }) = serde_json::from_slice(&bytes)
            && version > T::VERSION
        {
            return Err(StateError::TooNew { path, found: version });
        }
        // The parser's message is not shown, as it may quote a secret.
        let Versioned { content, .. } =
            serde_json::from_slice(&bytes).map_err(|_| StateError::Damaged { path })?;
        Ok(Some(content))
    }

    /// For state that a daemon can do without: an unreadable file is reported and counts as none.
    pub fn load_if_readable<T: StateFile>(&self) -> Result<Option<T>, StateError> {
        self.load().or_else(|error| match error {
            StateError::Io { .. } | StateError::Damaged { .. } => {
                tracing::warn!("{error}");
                Ok(None)
            }
            StateError::TooNew { .. } => Err(error),
        })
    }

    /// For state that a daemon can do without.
    pub fn save_or_warn<T: StateFile>(&self, content: &T) {
        if let Err(error) = self.save(content) {
            tracing::warn!("{error}");
        }
    }

    /// After a crash at any point, the file holds either the old content or the new.
    pub fn save<T: StateFile>(&self, content: &T) -> Result<(), StateError> {
        self.save_as(content, Mode::Private)
    }

    /// For a request from a command to its daemon, which may run as another user. The folder keeps
    /// others out.
    pub fn hand_over<T: StateFile>(&self, content: &T) -> Result<(), StateError> {
        self.save_as(content, Mode::Public)
    }

    fn save_as<T: StateFile>(&self, content: &T, mode: Mode) -> Result<(), StateError> {
        self.write(T::NAME, mode, |file| {
            let json = serde_json::to_vec_pretty(&Versioned { version: T::VERSION, content })?;
            file.write_all(&Zeroizing::new(json))
        })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.join(name)
    }

    /// Like [`save`](Self::save), for a large file in a format of the caller's own.
    pub fn save_stream(
        &self,
        name: &str,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> Result<(), StateError> {
        self.write(name, Mode::Private, |file| {
            let mut buffered = BufWriter::new(file);
            write(&mut buffered).and_then(|()| buffered.flush())
        })
    }

    /// Also removes what a crash in mid-write has left. Gives whether there was such a file.
    pub fn remove(&self, name: &str) -> Result<bool, StateError> {
        let path = self.path(name);
        let _ = fs::remove_file(staged(&path));
        match fs::remove_file(&path) {
            Ok(()) => Ok(true),
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(false),
            Err(source) => Err(StateError::Io { path, source }),
        }
    }

    /// Like [`remove`](Self::remove), and the damaged copies go too. For a file of secrets.
    pub fn erase(&self, name: &str) -> Result<bool, StateError> {
        (1..=MAX_SET_ASIDE)
            .try_for_each(|number| self.remove(&format!("{name}.damaged-{number}")).map(drop))?;
        self.remove(name)
    }

    fn write(
        &self,
        name: &str,
        mode: Mode,
        write: impl FnOnce(&mut File) -> io::Result<()>,
    ) -> Result<(), StateError> {
        let path = self.path(name);
        let write = |file: &mut File| {
            #[cfg(unix)]
            give_to_owner_of(&self.0, file);
            write(file)
        };
        create_private(&self.0)
            .and_then(|()| replace_with(&path, mode, write))
            .map_err(|source| StateError::Io { path, source })
    }
}

/// Else a command under `sudo` would leave a file that the daemon cannot read.
#[cfg(unix)]
fn give_to_owner_of(folder: &Path, file: &File) {
    use std::os::unix::fs::{MetadataExt, fchown};
    if let (Ok(folder), Ok(made)) = (folder.metadata(), file.metadata())
        && made.uid() == 0
        && folder.uid() != 0
    {
        let _ = fchown(file, Some(folder.uid()), Some(folder.gid()));
    }
}

fn set_aside(path: &Path) -> io::Result<PathBuf> {
    let mut names =
        (1..=MAX_SET_ASIDE).map(|number| path.with_added_extension(format!("damaged-{number}")));
    let aside = names.find(|name| !name.exists()).ok_or(ErrorKind::AlreadyExists)?;
    fs::rename(path, &aside).map(|()| aside)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Count {
        count: u32,
    }

    impl StateFile for Count {
        const NAME: &str = "count.json";
        const VERSION: u32 = 2;
    }

    #[test]
    fn state_survives_and_is_private() {
        let folder = tempfile::tempdir().unwrap();
        let state = StateDir(folder.path().join("new"));
        assert_eq!(state.load::<Count>().unwrap(), None);
        state.save(&Count { count: 7 }).unwrap();
        assert_eq!(state.load().unwrap(), Some(Count { count: 7 }));
        #[cfg(unix)]
        {
            use std::os::unix::fs::MetadataExt;
            assert_eq!(state.0.join(Count::NAME).metadata().unwrap().mode() & 0o777, 0o600);
        }
    }

    /// Only root can give the folder away, and only root's files would have another owner.
    #[cfg(unix)]
    #[test]
    fn a_file_belongs_to_the_owner_of_the_folder() {
        use std::os::unix::fs::{MetadataExt, chown};
        let folder = tempfile::tempdir().unwrap();
        let _ = chown(&folder, Some(61_234), None);
        let state = StateDir(folder.path().into());
        state.save(&Count { count: 7 }).unwrap();
        let owner = |path: &Path| path.metadata().unwrap().uid();
        assert_eq!(owner(&state.path(Count::NAME)), owner(folder.path()));
    }

    #[test]
    fn nothing_unreadable_is_lost() {
        let folder = tempfile::tempdir().unwrap();
        let (state, path) = (StateDir(folder.path().into()), folder.path().join(Count::NAME));
        for (damaged, kept_as) in [("{\"vers", "damaged-1"), ("{\"version\": 2}", "damaged-2")] {
            fs::write(&path, damaged).unwrap();
            assert_eq!(state.load::<Count>().unwrap(), None);
            assert_eq!(fs::read_to_string(path.with_added_extension(kept_as)).unwrap(), damaged);
        }
        fs::write(&path, "{\"version\": 3}").unwrap();
        assert!(matches!(state.load::<Count>(), Err(StateError::TooNew { found: 3, .. })));
        assert!(path.exists());
    }
}

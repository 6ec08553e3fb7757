//! The files and programs of the machine that is being set up.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use odoh_daemon::Error;

/// The folders that are searched for programs. `PATH` is not used, because under `--root` it would
/// lead to this machine's own programs.
const PROGRAM_FOLDERS: [&str; 4] = ["/usr/bin", "/bin", "/usr/sbin", "/sbin"];

pub(super) struct Host {
    /// The folder that stands for `/`. Tests set it to a scratch folder with `--root`.
    pub(super) root: PathBuf,
}

impl Host {
    pub(super) fn path(&self, absolute: &str) -> PathBuf {
        self.root.join(absolute.trim_start_matches('/'))
    }

    pub(super) fn has(&self, path: &str) -> bool {
        self.path(path).symlink_metadata().is_ok()
    }

    /// Returns a file's text, or an empty string if it cannot be read. One absolute symbolic link
    /// is followed within the root.
    pub(super) fn read(&self, path: &str) -> String {
        let link = fs::read_link(self.path(path)).ok().filter(|target| target.is_absolute());
        let path = link.map_or(self.path(path), |target| self.path(&target.to_string_lossy()));
        odoh_daemon::read_small_text(&path).map(|text| text.to_string()).unwrap_or_default()
    }

    pub(super) fn program(&self, name: &str) -> Option<PathBuf> {
        PROGRAM_FOLDERS
            .iter()
            .map(|folder| self.path(folder).join(name))
            .find(|path| path.is_file())
    }

    /// Runs a command without a shell, and returns its standard output if it succeeds.
    pub(super) fn run(&self, command: &[impl AsRef<str>]) -> Result<String, Error> {
        let words: Vec<_> = command.iter().map(AsRef::as_ref).collect();
        let failed = |problem: &str| {
            Error::Failed(format!("`{}` failed: {}", words.join(" "), problem.trim()))
        };
        let program = words
            .first()
            .and_then(|name| self.program(name))
            .ok_or_else(|| failed("no such program"))?;
        let mut command = Command::new(program);
        command.args(&words[1..]).env("SYSTEMD_COLORS", "0").stdin(Stdio::null());
        let output = command.output().map_err(|error| failed(&error.to_string()))?;
        match output.status.success() {
            true => Ok(String::from_utf8_lossy(&output.stdout).into()),
            false => {
                Err(failed(&String::from_utf8_lossy(&[output.stdout, output.stderr].concat())))
            }
        }
    }

    pub(super) fn succeeds(&self, command: &[&str]) -> bool {
        self.run(command).is_ok()
    }
}

/// Returns a function that attaches `path` to an I/O error.
pub(super) fn error_at(path: &Path) -> impl Fn(std::io::Error) -> Error {
    move |error| Error::File { path: path.into(), problem: error.to_string() }
}

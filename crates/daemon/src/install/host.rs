//! The files and programs of the machine that is being set up.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::error::Error;
use crate::fs::read::read_small_text;

/// The folders that are searched for programs. `PATH` is not used, because under `--root` it would
/// lead to this machine's own programs.
const PROGRAM_FOLDERS: [&str; 4] = ["/usr/bin", "/bin", "/usr/sbin", "/sbin"];

/// The machine that is being set up.
pub struct Host {
    /// The folder that stands for `/`. Tests set it to a scratch folder with `--root`.
    pub root: PathBuf,
}

impl Host {
    /// Returns where an absolute path of the machine is, as seen from this process.
    pub fn path(&self, absolute: &str) -> PathBuf {
        self.root.join(absolute.trim_start_matches('/'))
    }

    /// Returns whether anything is at `path`, even a broken link.
    pub fn has(&self, path: &str) -> bool {
        self.path(path).symlink_metadata().is_ok()
    }

    /// Returns a file's text, or an empty string if it cannot be read. One absolute symbolic link
    /// is followed within the root.
    pub fn read(&self, path: &str) -> String {
        let link = fs::read_link(self.path(path)).ok().filter(|target| target.is_absolute());
        let path = link.map_or(self.path(path), |target| self.path(&target.to_string_lossy()));
        read_small_text(&path).map(|text| text.to_string()).unwrap_or_default()
    }

    /// Returns the system's program of that name, if it has one.
    pub fn program(&self, name: &str) -> Option<PathBuf> {
        if cfg!(windows) {
            let folder = Path::new(&std::env::var_os("SystemRoot")?).join("System32");
            return Some(folder.join(name).with_extension("exe")).filter(|path| path.is_file());
        }
        PROGRAM_FOLDERS
            .iter()
            .map(|folder| self.path(folder).join(name))
            .find(|path| path.is_file())
    }

    /// Runs a command without a shell, and returns its standard output if it succeeds.
    pub fn run(&self, command: &[impl AsRef<str>]) -> Result<String, Error> {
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

    /// Returns whether a systemd unit is in `state`, such as `active` or `enabled`.
    pub fn unit_is(&self, state: &str, unit: &str) -> bool {
        self.succeeds(&["systemctl", &format!("is-{state}"), "--quiet", unit])
    }

    /// Returns whether a command runs and exits with 0.
    pub fn succeeds(&self, command: &[&str]) -> bool {
        self.run(command).is_ok()
    }
}

/// Returns a function that attaches `path` to an I/O error.
pub(super) fn error_at(path: &Path) -> impl Fn(std::io::Error) -> Error {
    move |error| Error::File { path: path.into(), problem: error.to_string() }
}

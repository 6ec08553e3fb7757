//! Where a daemon's installed files go, and how it is started under systemd.

use std::path::{Path, PathBuf};

use super::change::Change;
use super::host::Host;
use crate::config::windows_folders;
use crate::error::Error;

/// The folders in which a package puts its systemd units.
const PACKAGED_UNIT_FOLDERS: [&str; 2] = ["/usr/lib/systemd/system", "/lib/systemd/system"];

/// A daemon that can install itself as a service.
#[derive(Clone, Copy)]
pub struct Program {
    /// `client`, `relay` or `target`.
    pub role: &'static str,
    /// The text of the systemd unit that its package holds.
    pub unit_text: &'static str,
}

/// Where a daemon's files are installed on Windows.
pub struct WindowsPaths {
    /// The copy of the program that the service runs.
    pub program: String,
    /// The service's state folder.
    pub state: String,
    /// The service's log file.
    pub log: String,
}

/// Returns the path of a file in the installation's folder on Windows.
fn installed_on_windows(file: &str) -> String {
    windows_folders::installation().join(file).display().to_string()
}

impl Program {
    /// Returns the name of the program and of its service, such as `odoh-client`.
    pub fn name(self) -> String {
        format!("odoh-{}", self.role)
    }

    fn unit(self) -> String {
        format!("{}.service", self.name())
    }

    /// Returns the configuration file that the installed service reads.
    pub fn config(self) -> String {
        let file = format!("{}.toml", self.role);
        if cfg!(windows) { installed_on_windows(&file) } else { format!("/etc/odoh/{file}") }
    }

    /// Returns where the program, its state and its log are installed on Windows.
    pub fn windows_paths(self) -> WindowsPaths {
        let name = self.name();
        WindowsPaths {
            program: installed_on_windows(&format!("{name}.exe")),
            state: windows_folders::state(&name).display().to_string(),
            log: windows_folders::log(&name).display().to_string(),
        }
    }

    /// Returns the comment at the top of each installed file. Later runs recognise their own files
    /// by this exact text, so it must not change.
    pub fn marker(self) -> String {
        let name = self.name();
        format!("Written by `{name} service install`. `{name} service uninstall` takes it back.")
    }

    /// Returns the lines with which a new configuration file begins.
    pub fn config_header(self) -> String {
        if cfg!(windows) {
            // There, the state folder follows from where the file is.
            return format!("# {}\n", self.marker());
        }
        format!("# {}\nstate_dir = \"/var/lib/{}\"\n", self.marker(), self.name())
    }

    /// Returns the folder that holds the journal. It exists only while something is installed.
    pub(super) fn journal_folder(self) -> String {
        let folder = format!("{}-service", self.name());
        if cfg!(windows) { installed_on_windows(&folder) } else { format!("/var/lib/{folder}") }
    }

    /// Returns whether `service install` has been run. Any user may ask, whereas only root can read
    /// the journal.
    pub fn is_installed_on(self, host: &Host) -> bool {
        host.has(&self.journal_folder())
    }

    /// Returns the path of the service's configuration. Fails if `--config` has `given` another.
    pub fn config_on(self, host: &Host, given: Option<&Path>) -> Result<PathBuf, Error> {
        let config = self.config();
        let path = host.path(&config);
        let is_other =
            |given: &Path| given.canonicalize().ok() != path.canonicalize().ok() || !given.exists();
        if given.is_some_and(is_other) {
            let problem = format!("the service reads {config}. Move the configuration there");
            return Err(Error::Failed(problem));
        }
        Ok(path)
    }

    /// Returns whether systemd says that the service is running.
    pub fn runs_under_systemd(self, host: &Host) -> bool {
        host.unit_is("active", &self.unit())
    }

    /// Returns whether the service control manager says that the service is running.
    #[cfg(windows)]
    pub fn runs_as_windows_service(self) -> bool {
        super::windows::services::is_running(&self.name())
    }

    /// Plans the changes that install the systemd unit and start it.
    pub fn start_under_systemd(self, host: &Host) -> Vec<Change> {
        let unit = &self.unit();
        let own_unit = format!("/etc/systemd/system/{unit}");
        let marker = self.marker();
        let mut changes = vec![Change::on_undo("units", &["systemctl", "daemon-reload"])];
        let is_packaged =
            PACKAGED_UNIT_FOLDERS.iter().any(|folder| host.has(&format!("{folder}/{unit}")));
        // A unit from an earlier install overrides a package's, so its program must be updated too.
        if !is_packaged || host.read(&own_unit).contains(&marker) {
            // The service cannot see into a home folder, where cargo puts the program.
            let own_program = format!("/usr/local/bin/{}", self.name());
            let text = self.unit_text.replace(&format!("/usr/bin/{}", self.name()), &own_program);
            changes.push(Change::CopyProgram(own_program));
            changes.push(Change::Write { path: own_unit, text: format!("# {marker}\n{text}") });
        }
        changes.push(Change::run(&["systemctl", "daemon-reload"]));
        // An uninstall leaves the unit enabled or running if it was so before.
        if !host.unit_is("enabled", unit) {
            changes.push(Change::on_undo("enabled", &["systemctl", "disable", unit]));
        }
        if !self.runs_under_systemd(host) {
            changes.push(Change::on_undo("running", &["systemctl", "stop", unit]));
        }
        changes.push(Change::run(&["systemctl", "enable", unit]));
        changes.push(Change::run(&["systemctl", "restart", unit]));
        changes
    }
}

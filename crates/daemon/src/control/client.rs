//! The commands' side of the control socket.

use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use serde_json::Value;

use super::request::{self, TIME_LIMIT};
use super::socket;
use crate::config::search::SYSTEM_FOLDER;
use crate::config::{ConfigError, ConfigFile};
use crate::fs::state::RUN_AS_ROOT;

/// The way to a running daemon's JSON API.
pub struct Control {
    role: String,
    /// The state folders in which the socket may be, in the order to try them.
    folders: Vec<PathBuf>,
}

/// The reason why a command to the running daemon failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ControlError {
    /// Nothing listens on the control socket.
    #[error(
        "odoh-{role} is not running: it has no control socket in {}. If it runs with --config, \
         give this command the same",
        folder.display()
    )]
    NotRunning {
        /// The daemon's role.
        role: String,
        /// The state folder in which the socket was expected.
        folder: PathBuf,
    },
    /// The user has no right to the state folder or the socket.
    #[error("you may not use the control socket in {}. {RUN_AS_ROOT}", folder.display())]
    Forbidden {
        /// The daemon's state folder.
        folder: PathBuf,
    },
    /// The exchange broke off, or took too long.
    #[error("the daemon did not answer: {0}")]
    NoAnswer(#[from] io::Error),
    /// The daemon answered with this error message.
    #[error("{0}")]
    Refused(String),
}

impl Control {
    /// Finds the state folder of the daemon that `file` configures. Only `state_dir` is read, so a
    /// mistake elsewhere in the file does not put the daemon out of reach.
    pub fn find(file: &ConfigFile, role: &str) -> Result<Self, ConfigError> {
        let mut folders = vec![file.state_of(role)?.path("")];
        // systemd tells the service this folder in a variable, which a command does not get.
        let may_be_service = file.path().is_none_or(|path| path.starts_with(SYSTEM_FOLDER));
        if file.state_dir_key()?.is_none() && may_be_service && cfg!(unix) {
            folders.push(Path::new("/var/lib").join(format!("odoh-{role}")));
        }
        Ok(Self { role: role.into(), folders })
    }

    /// Returns the state folder of the running service, if its configuration does not name that.
    pub(crate) fn unnamed_service_folder(&self) -> Option<&Path> {
        let [own, of_service] = &self.folders[..] else { return None };
        let is_in_use = |folder: &Path| match socket::connect(folder, &self.role, TIME_LIMIT) {
            Ok(_) => true,
            Err(error) => error.kind() == ErrorKind::PermissionDenied,
        };
        (!is_in_use(own) && is_in_use(of_service)).then_some(of_service)
    }

    /// Requests `/api/{call}` with GET, and returns the response.
    pub fn get(&self, call: &str, parameters: &[(&str, &str)]) -> Result<Value, ControlError> {
        self.send("GET", &with_query(call, parameters), "")
    }

    /// Requests `/api/{call}` with DELETE, and returns the response.
    pub fn delete(&self, call: &str, parameters: &[(&str, &str)]) -> Result<Value, ControlError> {
        self.send("DELETE", &with_query(call, parameters), "")
    }

    /// Posts `body` to `/api/{call}`, and returns the response.
    pub fn post(&self, call: &str, body: &Value) -> Result<Value, ControlError> {
        self.send("POST", call, &body.to_string())
    }

    fn send(&self, method: &str, call: &str, body: &str) -> Result<Value, ControlError> {
        let response = request::exchange(self.connect()?, method, &format!("/api/{call}"), body)?;
        let json: Value = serde_json::from_str(&response.body).map_err(io::Error::from)?;
        match response.is_success {
            true => Ok(json),
            false => Err(ControlError::Refused(json["error"].as_str().unwrap_or_default().into())),
        }
    }

    fn connect(&self) -> Result<impl io::Read + io::Write + use<>, ControlError> {
        for folder in &self.folders {
            let error = match socket::connect(folder, &self.role, TIME_LIMIT) {
                Ok(stream) => return Ok(stream),
                Err(error) => error,
            };
            match error.kind() {
                ErrorKind::NotFound | ErrorKind::NotADirectory | ErrorKind::ConnectionRefused => {}
                ErrorKind::PermissionDenied => {
                    return Err(ControlError::Forbidden { folder: folder.clone() });
                }
                _ => return Err(error.into()),
            }
        }
        let folder = self.folders.first().map(|folder| folder.components().collect());
        Err(ControlError::NotRunning {
            role: self.role.clone(),
            folder: folder.unwrap_or_default(),
        })
    }
}

fn with_query(call: &str, parameters: &[(&str, &str)]) -> String {
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(parameters).finish();
    format!("{call}?{query}")
}

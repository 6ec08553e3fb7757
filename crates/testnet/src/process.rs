//! Runs a daemon's binary as a child process.

use std::io::{BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Child, ChildStderr, Command, Output, Stdio};

/// A running daemon and its log. Dropping it kills the daemon, as `kill -9` would.
pub struct Process {
    child: Child,
    stderr: BufReader<ChildStderr>,
    log: String,
}

impl Process {
    /// Starts `program` with a configuration file, at the most verbose log level.
    pub fn start(program: &str, config: &Path) -> Self {
        let mut command = Command::new(program);
        command.args(["--log-level", "trace", "--config"]).arg(config).stderr(Stdio::piped());
        let mut child = command.spawn().expect("the program was built");
        let stderr = BufReader::new(child.stderr.take().expect("it is piped"));
        Self { child, stderr, log: String::new() }
    }

    /// Runs a subcommand to completion. Returns its exit code, and its stdout followed by its
    /// stderr.
    pub fn run(program: &str, config: &Path, arguments: &[&str]) -> (i32, String) {
        let output = Command::new(program).arg("--config").arg(config).args(arguments).output();
        let Output { status, stdout, stderr } = output.expect("the program was built");
        let printed = String::from_utf8_lossy(&[stdout, stderr].concat()).into();
        (status.code().expect("no signal"), printed)
    }

    /// Reads the log up to the next line that contains `text`, and returns the rest of that line.
    pub fn wait_for(&mut self, text: &str) -> String {
        loop {
            let start = self.log.len();
            let read = self.stderr.read_line(&mut self.log).expect("a readable log");
            assert!(read > 0, "the daemon ended without saying {text:?}:\n{}", self.log);
            if let Some((_, rest)) = self.log[start..].split_once(text) {
                return rest.trim().into();
            }
        }
    }

    /// Waits for the daemon to log a listener of `kind`, and returns its address.
    ///
    /// The log is read only forwards, so ask in the order that the daemon reports: `DNS`, `HTTPS`,
    /// `HTTP`, `DoT`, `DoQ`, `admin`.
    pub fn listener(&mut self, kind: &str) -> SocketAddr {
        self.wait_for(&format!("listening for {kind} on ")).parse().expect("an address")
    }

    /// Sends the daemon a signal, such as `TERM`.
    pub fn signal(&self, name: &str) {
        let kill = format!("kill -s {name} {}", self.child.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().expect("a shell").success());
    }

    /// Waits for the daemon to exit. Returns its exit code and its whole log.
    pub fn finish(&mut self) -> (Option<i32>, String) {
        self.stderr.read_to_string(&mut self.log).expect("a readable log");
        (self.child.wait().expect("our own child").code(), self.log.clone())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

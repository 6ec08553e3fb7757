//! The `make-certs` subcommand.

use std::io::{ErrorKind, Write, stdout};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use odoh_formats::Host;
use odoh_transport::tls::{LocalCa, Pem};
use zeroize::Zeroizing;

use crate::error::Error;
use crate::fs::atomic::{Mode, replace_file};
use crate::fs::read::{read_small, read_small_text};

/// Make a local CA and certificates from it, for a home network
///
/// A CA already in the folder is reused
#[derive(Debug, clap::Args)]
pub struct MakeCerts {
    /// The folder for ca.pem and ca.key, and for HOST.pem and HOST.key
    #[arg(long, value_name = "FOLDER", default_value = ".")]
    out: PathBuf,
    /// Give each host a folder HOST with cert.pem, key.pem and ca.pem, to be mounted on its own
    #[arg(long)]
    apart: bool,
    /// Host names or addresses. Each gets its own key, and a certificate for 824 days
    #[arg(value_name = "HOST", required = true)]
    hosts: Vec<Host>,
}

fn file_error(path: &Path, problem: impl std::fmt::Display) -> Error {
    Error::File { path: path.into(), problem: problem.to_string() }
}

impl MakeCerts {
    /// Writes the keys and certificates, and prints their paths.
    pub fn run(self) -> Result<ExitCode, Error> {
        let ca_key = self.out.join("ca.key");
        let ca_certificate = self.out.join("ca.pem");
        // The colons of an IPv6 address are not allowed in file names on Windows.
        let names = self
            .hosts
            .iter()
            .map(|host| host.to_string().replace(['[', ']'], "").replace(':', "-"));
        if names.clone().any(|name| name == "ca") {
            return Err(file_error(&ca_key, "a host named `ca` would overwrite it"));
        }
        std::fs::create_dir_all(&self.out).map_err(|error| file_error(&self.out, error))?;
        let ca = match read_small_text(&ca_key) {
            Ok(key) => LocalCa::from_key(&key).map_err(|error| file_error(&ca_key, error))?,
            // If only the key is missing, a new CA would replace a certificate that is trusted.
            Err(error) if error.kind() == ErrorKind::NotFound && !ca_certificate.exists() => {
                let (ca, pem) = LocalCa::generate().map_err(|error| file_error(&ca_key, error))?;
                write_pair(&ca_key, &ca_certificate, pem)?;
                ca
            }
            Err(error) => return Err(file_error(&ca_key, error)),
        };
        for (host, name) in self.hosts.iter().zip(names) {
            let pem = ca.issue(host).map_err(|error| file_error(&self.out, error))?;
            let host_path = self.out.join(&name);
            if !self.apart {
                write_pair(
                    &host_path.with_added_extension("key"),
                    &host_path.with_added_extension("pem"),
                    pem,
                )?;
                continue;
            }
            let root =
                std::fs::create_dir_all(&host_path).and_then(|()| read_small(&ca_certificate));
            root.and_then(|root| replace_file(&host_path.join("ca.pem"), &root, Mode::Public))
                .map_err(|error| file_error(&host_path, error))?;
            write_pair(&host_path.join("key.pem"), &host_path.join("cert.pem"), pem)?;
        }
        writeln!(
            stdout(),
            "Give each server its own two files under [tls], and have whoever connects to it trust ca.pem. \
             In an odoh daemon, that is [outbound] ca_files."
        )?;
        writeln!(
            stdout(),
            "Whoever has ca.key can pose as any host to those who do, so keep it off the servers."
        )?;
        Ok(ExitCode::SUCCESS)
    }
}

fn write_pair(
    key_path: &Path,
    certificate_path: &Path,
    Pem { certificate, key }: Pem,
) -> Result<(), Error> {
    for (path, text, mode) in
        [(key_path, key, Mode::Private), (certificate_path, certificate, Mode::Public)]
    {
        replace_file(path, Zeroizing::new(text).as_bytes(), mode)
            .map_err(|error| file_error(path, error))?;
        writeln!(stdout(), "wrote {}", path.display())?;
    }
    Ok(())
}

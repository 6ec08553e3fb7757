//! Confines a daemon's file access to the folders that it needs, on kernels that have Landlock.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// The paths that a configuration names, which must stay accessible for reloads and saves.
#[derive(Clone, Default)]
pub(crate) struct UsedPaths {
    /// The files that the daemon reads.
    pub(crate) files: BTreeSet<PathBuf>,
    /// The state folder, if the daemon writes to it.
    pub(crate) state: Option<PathBuf>,
}

static IS_CONFINED: AtomicBool = AtomicBool::new(false);

/// Adds a hint to a "permission denied" error that the confinement may have caused.
pub(crate) fn add_hint(error: io::Error) -> io::Error {
    if error.kind() != io::ErrorKind::PermissionDenied || !IS_CONFINED.load(Relaxed) {
        return error;
    }
    let hint = "if its folder was not in use at the start, it takes a restart to read from it";
    io::Error::new(error.kind(), format!("{error}; {hint}"))
}

/// Confines the calling thread and the threads that it starts later, so it must be called before
/// any other thread is started.
#[cfg(target_os = "linux")]
pub(crate) fn confine_to(used: UsedPaths) {
    match linux::restrict(used) {
        Ok(true) => {
            IS_CONFINED.store(true, Relaxed);
            tracing::info!("file access is confined by Landlock");
        }
        Ok(false) => tracing::info!("file access is not confined: there is no Landlock here"),
        Err(error) => tracing::warn!("file access is not confined: {error}"),
    }
}

#[cfg(not(target_os = "linux"))]
pub(crate) fn confine_to(_: UsedPaths) {}

#[cfg(target_os = "linux")]
mod linux {
    use std::env;
    use std::path::{self, Path, PathBuf};

    use landlock::{
        ABI, Access, AccessFs, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetError,
        RulesetStatus, path_beneath_rules,
    };

    use super::UsedPaths;
    use crate::fs::atomic::create_private_folder;

    /// System paths that stay readable: for the system's resolver, the trusted root certificates,
    /// the network settings and the number of cores.
    ///
    /// A rule applies to an inode, so a file that gets replaced, such as `resolv.conf`, needs a rule
    /// for its whole folder.
    const SYSTEM_PATHS: [&str; 11] = [
        "/etc",
        "/usr",
        "/lib",
        "/lib64",
        "/nix/store",
        "/var/lib/ca-certificates",
        "/run",
        "/sys",
        "/proc/self",
        // A statically linked program takes its random numbers from these.
        "/dev/random",
        "/dev/urandom",
    ];

    /// The environment variables that can name other trusted root certificates.
    const ROOT_VARIABLES: [&str; 2] = ["SSL_CERT_FILE", "SSL_CERT_DIR"];

    /// Returns the folder of `path` and, for a symbolic link, the folder of the file behind it.
    /// certbot keeps its links and its files in different folders.
    fn folders_of(path: &Path) -> impl Iterator<Item = PathBuf> + use<> {
        let folder =
            |path: PathBuf| if path.is_dir() { Some(path) } else { path.parent().map(Into::into) };
        [path::absolute(path), path.canonicalize()].into_iter().flatten().filter_map(folder)
    }

    /// Applies the rules, and returns whether the kernel enforces them.
    pub(super) fn restrict(UsedPaths { files, state }: UsedPaths) -> Result<bool, RulesetError> {
        // A rule needs an existing folder. If creating it fails, the first save reports why.
        let state = state.filter(|folder| create_private_folder(folder).is_ok());
        let roots = ROOT_VARIABLES.iter().filter_map(env::var_os);
        let roots: Vec<_> =
            roots.flat_map(|paths| env::split_paths(&paths).collect::<Vec<_>>()).collect();
        let resolver = PathBuf::from("/etc/resolv.conf");
        let named = files.iter().chain(&roots).chain([&resolver]).flat_map(|path| folders_of(path));
        let readable: Vec<_> = named.chain(SYSTEM_PATHS.map(PathBuf::from)).collect();

        let read = AccessFs::ReadFile | AccessFs::ReadDir;
        let create = AccessFs::MakeReg | AccessFs::MakeSock;
        let write = create | AccessFs::WriteFile | AccessFs::RemoveFile | AccessFs::Truncate;
        let status = Ruleset::default()
            .handle_access(AccessFs::from_all(ABI::V5))?
            .create()?
            .add_rules(path_beneath_rules(readable, read))?
            .add_rules(path_beneath_rules(state, read | write))?
            .restrict_self()?;
        Ok(status.ruleset != RulesetStatus::NotEnforced)
    }
}

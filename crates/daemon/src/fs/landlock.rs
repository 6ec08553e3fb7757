//! Gives up all access to files but what a daemon goes on needing, where the kernel has Landlock.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

/// What a configuration has named, and so what its daemon must go on reaching.
#[derive(Clone, Default)]
pub(crate) struct UsedPaths {
    pub(crate) files: BTreeSet<PathBuf>,
    pub(crate) state: Option<PathBuf>,
}

static IS_CONFINED: AtomicBool = AtomicBool::new(false);

/// A refusal may be this module's doing, which its error would not show.
pub(crate) fn explain(error: io::Error) -> io::Error {
    if error.kind() != io::ErrorKind::PermissionDenied || !IS_CONFINED.load(Relaxed) {
        return error;
    }
    let hint = "if its folder was not in use at the start, it takes a restart to read from it";
    io::Error::new(error.kind(), format!("{error}; {hint}"))
}

/// It holds for this thread and those that it starts, so it must come before any other.
#[cfg(target_os = "linux")]
pub(crate) fn to(used: UsedPaths) {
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
pub(crate) fn to(_: UsedPaths) {}

#[cfg(target_os = "linux")]
mod linux {
    use std::env;
    use std::path::{self, Path, PathBuf};

    use landlock::{
        ABI, Access, AccessFs, Ruleset, RulesetAttr, RulesetCreatedAttr, RulesetError,
        RulesetStatus, path_beneath_rules,
    };

    use super::UsedPaths;

    /// For the system's resolver, its trusted roots, the network's settings and the number of cores.
    /// A rule holds for an inode, so a file that gets replaced, as `resolv.conf` does, needs its folder.
    const SYSTEM: [&str; 11] = [
        "/etc",
        "/usr",
        "/lib",
        "/lib64",
        "/nix/store",
        "/var/lib/ca-certificates",
        "/run",
        "/sys",
        "/proc/self",
        // A static program takes its random numbers from these.
        "/dev/random",
        "/dev/urandom",
    ];
    const ROOT_VARIABLES: [&str; 2] = ["SSL_CERT_FILE", "SSL_CERT_DIR"];

    /// Also that of the file behind a link, as certbot keeps them apart.
    fn folders_of(path: &Path) -> impl Iterator<Item = PathBuf> + use<> {
        let folder =
            |path: PathBuf| if path.is_dir() { Some(path) } else { path.parent().map(Into::into) };
        [path::absolute(path), path.canonicalize()].into_iter().flatten().filter_map(folder)
    }

    /// Gives whether the kernel has taken it up.
    pub(super) fn restrict(UsedPaths { files, state }: UsedPaths) -> Result<bool, RulesetError> {
        // If it cannot be made now, the first save says why.
        let state = state.filter(|folder| crate::fs::atomic::create_private(folder).is_ok());
        let roots = ROOT_VARIABLES.iter().filter_map(env::var_os);
        let roots: Vec<_> =
            roots.flat_map(|paths| env::split_paths(&paths).collect::<Vec<_>>()).collect();
        let resolver = PathBuf::from("/etc/resolv.conf");
        let named = files.iter().chain(&roots).chain([&resolver]).flat_map(|path| folders_of(path));
        let readable: Vec<_> = named.chain(SYSTEM.map(PathBuf::from)).collect();

        let read = AccessFs::ReadFile | AccessFs::ReadDir;
        let write =
            AccessFs::WriteFile | AccessFs::MakeReg | AccessFs::RemoveFile | AccessFs::Truncate;
        let status = Ruleset::default()
            .handle_access(AccessFs::from_all(ABI::V5))?
            .create()?
            .add_rules(path_beneath_rules(readable, read))?
            .add_rules(path_beneath_rules(state, read | write))?
            .restrict_self()?;
        Ok(status.ruleset != RulesetStatus::NotEnforced)
    }
}

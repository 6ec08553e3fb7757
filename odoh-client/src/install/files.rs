//! What every platform's installed files have in common.

/// The configuration file that the installed service reads.
pub(super) const CONFIG: &str = "/etc/odoh/client.toml";
/// The comment at the top of each installed file. Later runs recognise their own files by this
/// exact text, so it must not change.
pub(super) const MARKER: &str =
    "Written by `odoh-client service install`. `odoh-client service uninstall` takes it back.";

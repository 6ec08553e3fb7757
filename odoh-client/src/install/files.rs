//! What every platform's installed files have in common.

pub(super) const CONFIG: &str = "/etc/odoh/client.toml";
pub(super) const MARK: &str =
    "Written by `odoh-client service install`. `odoh-client service uninstall` takes it back.";

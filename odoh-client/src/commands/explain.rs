//! `odoh-client explain`: says which rule decides a name, and whether the daemon is obeying it.

use std::io::{Write, stdout};
use std::process::ExitCode;

use odoh_daemon::{Control, Error};
use odoh_dns_service::{ExplainCommand, Preview};

use crate::client::Client;

/// The members of the daemon's status that are set while it departs from its rules.
const EXCEPTIONS: [(&str, &str); 2] = [
    ("pause_seconds", "blocking is paused, so nothing is blocked now"),
    ("portal_seconds", "captive portal mode is on, so names now go to the network's resolvers"),
];

pub(crate) fn explain(
    command: ExplainCommand,
    client: Client,
    daemon: &Control,
) -> Result<ExitCode, Error> {
    let Client { fixed, reloadable, .. } = client;
    // Without the downloaded lists and the user's rules, the explanation would be wrong.
    fixed.state.check_access()?;
    let preview = Preview::new(reloadable.service, &fixed.state);
    let exit_code = command.run(&preview, |_| fixed.oblivious.upstream_description().into())?;
    let status = daemon.get("status", &[]).unwrap_or_default();
    for (member, exception) in EXCEPTIONS {
        if !status[member].is_null() {
            writeln!(stdout(), "But in the running daemon, {exception}.")?;
        }
    }
    Ok(exit_code)
}

//! `odoh-client explain`: says how the configuration would treat a name.

use std::io::{Write, stdout};
use std::process::ExitCode;

use odoh_daemon::Error;
use odoh_wire::{Name, Question, Rtype};

use crate::client::Client;
use crate::stub::allow_list::AllowList;

/// Say which rule, file and line decides a name, and where it would be sent. Sends no query
#[derive(clap::Args)]
pub(crate) struct Explain {
    name: Name,
    #[arg(value_name = "TYPE", default_value = "A")]
    rtype: Rtype,
}

impl Explain {
    pub(crate) fn run(self, client: Client) -> Result<ExitCode, Error> {
        let oblivious = client.fixed.oblivious;
        let state = client.fixed.state;
        let service = client.reloadable.service;
        // The user may lack the rights to the daemon's state. The other rules can still be
        // explained.
        let allowed = state.peek::<AllowList>().inspect_err(|error| tracing::warn!("{error}"));
        let allowed = allowed.ok().flatten().map(|allowed| allowed.to_rules(&state));
        let question = Question::new(self.name, self.rtype);
        writeln!(
            stdout(),
            "{}",
            service.explain(&question, &state, allowed, oblivious.upstream_description())
        )?;
        Ok(ExitCode::SUCCESS)
    }
}

//! `odoh-client explain`.

use std::io::{Write, stdout};
use std::process::ExitCode;

use odoh_daemon::Error;
use odoh_wire::{Name, Question, Rtype};

use crate::client::Client;
use crate::stub::allow_list::AllowList;

/// Say which rule, file and line decides a name, and which way it would go. Asks no one
#[derive(clap::Args)]
pub(crate) struct Explain {
    name: Name,
    #[arg(value_name = "TYPE", default_value = "A")]
    rtype: Rtype,
}

impl Explain {
    pub(crate) fn run(self, Client { service, oblivious, .. }: Client) -> Result<ExitCode, Error> {
        let allowed =
            oblivious.state.peek::<AllowList>().inspect_err(|error| tracing::warn!("{error}"));
        let allowed = allowed.ok().flatten().map(|allowed| allowed.list(&oblivious.state));
        let question = Question::new(self.name, self.rtype);
        writeln!(
            stdout(),
            "{}",
            service.explain(&question, &oblivious.state, allowed, oblivious.upstream_description())
        )?;
        Ok(ExitCode::SUCCESS)
    }
}

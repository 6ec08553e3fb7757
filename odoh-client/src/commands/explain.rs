//! `odoh-client explain`.

use std::io::{Write, stdout};
use std::process::ExitCode;

use odoh_daemon::Error;
use odoh_wire::{Name, Question, Rtype};

use crate::client::Client;
use crate::stub::allow_list::Allowed;

/// Say which rule, file and line decides a name, and which way it would go. Asks no one
#[derive(clap::Args)]
pub(crate) struct Explain {
    name: Name,
    #[arg(value_name = "TYPE", default_value = "A")]
    rtype: Rtype,
}

impl Explain {
    pub(crate) fn run(self, Client { service, outward, .. }: Client) -> Result<ExitCode, Error> {
        let allowed =
            outward.state.peek::<Allowed>().inspect_err(|error| tracing::warn!("{error}"));
        let allowed = allowed.ok().flatten().map(|allowed| allowed.list(&outward.state));
        let question = Question::new(self.name, self.rtype);
        writeln!(
            stdout(),
            "{}",
            service.explain(&question, &outward.state, allowed, outward.usual_way())
        )?;
        Ok(ExitCode::SUCCESS)
    }
}

//! `odoh-target insecure`: sets and ends negative trust anchors in the running daemon.

use std::process::ExitCode;

use odoh_daemon::{Control, Error, Output, describe_negative_anchor, items_of};
use odoh_dns_service::name_or_url;
use odoh_formats::Period;
use odoh_wire::Name;
use serde_json::{Value, json};

/// Stop validating a zone whose DNSSEC is broken, for a time (RFC 7646)
#[derive(clap::Args)]
pub(crate) struct Insecure {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    output: Output,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Stop validating a zone and all below it, and flush it
    Add {
        /// The broken zone. Make sure first that its owner has made a mistake, and is not attacked
        #[arg(value_parser = name_or_url)]
        zone: Name,
        /// How long the zone goes unvalidated, up to a week [default: 1h]
        #[arg(long = "for", value_name = "TIME")]
        time: Option<Period>,
    },
    /// Validate a zone again, and flush it
    Remove {
        /// A zone that `insecure add` has named
        #[arg(value_parser = name_or_url)]
        zone: Name,
    },
    /// Show the zones that are not validated
    List,
}

impl Insecure {
    pub(crate) fn run(self, daemon: &Control) -> Result<ExitCode, Error> {
        let reply = match self.action {
            Action::Add { zone, time } => {
                let seconds = time.map(|time| time.0.as_secs());
                daemon.post("insecure", &json!({ "zone": zone, "seconds": seconds }))
            }
            Action::Remove { zone } => daemon.delete("insecure", &[("zone", &zone.to_string())]),
            Action::List => daemon.get("insecure", &[]),
        };
        self.output.print(&reply?, describe)
    }
}

fn describe(reply: &Value) -> String {
    match items_of(&reply["insecure"]) {
        [] => "There is no negative trust anchor.".into(),
        anchors => anchors.iter().map(|anchor| describe_negative_anchor(anchor) + "\n").collect(),
    }
}

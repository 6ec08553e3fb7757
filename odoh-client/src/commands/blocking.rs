//! `odoh-client pause`, `resume`, `allow` and `block`, which steer the running daemon's blocking.

use std::process::ExitCode;

use odoh_daemon::{Control, Error, Output, items_of, text_of};
use odoh_dns_service::name_or_url;
use odoh_formats::Period;
use odoh_wire::Name;
use serde_json::json;

/// The reminder that follows each change.
const OTHER_CACHES: &str = "Browsers may remember the old answer for a minute.";

#[derive(clap::Subcommand)]
pub(crate) enum BlockingCommand {
    /// Stop blocking for a time
    Pause {
        /// How long blocking stops, such as 30s or 2h, up to a day
        #[arg(default_value = "5m")]
        time: Period,
        #[command(flatten)]
        output: Output,
    },
    /// End a pause of blocking
    Resume(Output),
    /// Never block a name or those below it, whatever the lists say
    Allow(RuleArgs),
    /// Block a name and those below it, whatever the lists say
    Block(RuleArgs),
}

#[derive(clap::Args)]
pub(crate) struct RuleArgs {
    /// A domain name or a web address
    #[arg(value_parser = name_or_url)]
    name: Name,
    /// End the rule after this time, such as 30m
    #[arg(long = "for", value_name = "TIME")]
    time: Option<Period>,
    /// Take the rule back
    #[arg(long, conflicts_with = "time")]
    remove: bool,
    #[command(flatten)]
    output: Output,
}

impl BlockingCommand {
    pub(crate) fn run(self, daemon: &Control) -> Result<ExitCode, Error> {
        match self {
            Self::Pause { time, output } => pause(daemon, time, output),
            Self::Resume(output) => pause(daemon, Period::seconds(0), output),
            Self::Allow(rule) => rule.run(daemon, "allowed"),
            Self::Block(rule) => rule.run(daemon, "blocked"),
        }
    }
}

fn pause(daemon: &Control, time: Period, output: Output) -> Result<ExitCode, Error> {
    let reply = daemon.post("pause", &json!({ "minutes": time.0.as_secs_f64() / 60.0 }))?;
    output.print(&reply, |_| match time.0.is_zero() {
        true => "Blocking is on.".into(),
        false => format!("Blocking is paused for {}. {OTHER_CACHES}", time.rounded()),
    })
}

impl RuleArgs {
    /// Changes a rule. `state` is `allowed` or `blocked`, which is also the name of the API call.
    fn run(self, daemon: &Control, state: &str) -> Result<ExitCode, Error> {
        let name = self.name.without_final_dot();
        if self.remove {
            let reply = daemon.delete(state, &[("name", &name)])?;
            if reply["removed"] == false {
                let advice = format!("`odoh-client explain {name}` shows which rule decides it");
                return Err(Error::Failed(format!("you have not {state} {name}. {advice}")));
            }
            return self.output.print(&reply, |_| format!("Your rule for {name} is removed."));
        }
        let seconds = self.time.map(|time| time.0.as_secs());
        let reply = daemon.post(state, &json!({ "name": name, "seconds": seconds }))?;
        let time = self.time.map(|time| format!(" for {}", time.rounded())).unwrap_or_default();
        let mut text = format!("{name} and the names below it are {state}{time}. {OTHER_CACHES}");
        // A pause or a local record comes before the new rule.
        let explanation = daemon.get("explain", &[("name", &name)])?;
        if (explanation["outcome"] == "blocked") != (state == "blocked") {
            let reasons: Vec<_> = items_of(&explanation["reasons"]).iter().map(text_of).collect();
            text += &format!("\nBut the rule has no effect now: {}", reasons.join(" "));
        }
        self.output.print(&reply, |_| text)
    }
}

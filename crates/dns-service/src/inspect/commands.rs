//! The subcommands and arguments that the client and the target share.

use std::io::{Write, stdout};
use std::net::IpAddr;
use std::process::ExitCode;

use odoh_daemon::{Control, Error, Output, items_of, text_of};
use odoh_wire::{Name, Question, Rtype};
use serde_json::{Value, json};

use crate::inspect::pasted::name_or_url;
use crate::inspect::preview::Preview;

/// The subcommands that act on the running daemon's cache.
#[derive(clap::Subcommand)]
#[non_exhaustive]
pub enum CacheCommand {
    /// Make the running daemon forget a name, a zone or everything, in memory and on disk
    Flush {
        /// A domain name or a web address. Without it, the whole cache is emptied
        #[arg(value_parser = name_or_url)]
        name: Option<Name>,
        /// Also forget every name below NAME
        #[arg(long, requires = "name")]
        zone: bool,
        /// The format of the output.
        #[command(flatten)]
        output: Output,
    },
    /// Show what the running daemon has cached for a name
    Cache {
        /// A domain name or a web address
        #[arg(value_parser = name_or_url)]
        name: Name,
        /// The format of the output.
        #[command(flatten)]
        output: Output,
    },
}

impl CacheCommand {
    /// Sends the command to the daemon, and prints its reply.
    pub fn run(self, daemon: &Control) -> Result<ExitCode, Error> {
        match self {
            Self::Flush { name, zone, output } => {
                let reply = daemon.post("flush", &json!({ "name": name, "zone": zone }))?;
                let subject = match (name, zone) {
                    (None, _) => "everything".into(),
                    (Some(name), false) => name.to_string(),
                    (Some(name), true) => format!("{name} and all below it"),
                };
                output.print(&reply, |reply| describe_flush(&subject, reply))
            }
            Self::Cache { name, output } => {
                output.print(&daemon.get("cache", &[("name", &name.to_string())])?, describe_cached)
            }
        }
    }
}

fn describe_flush(subject: &str, reply: &Value) -> String {
    let mut text = format!("Flushed {subject}\nAnswers removed: {}", reply["answers"]);
    if let Some(shared) = reply["shared_answers"].as_u64() {
        text += &format!(", and {shared} from the shared cache. Flush each other replica too");
    }
    text
}

fn describe_cached(cached: &Value) -> String {
    let name = text_of(&cached["name"]);
    let mut text = String::new();
    for answer in items_of(&cached["answers"]) {
        let is_set = |member: &str| answer[member] == true;
        let mut facts = vec![text_of(&answer["status"])];
        facts.push(if is_set("ad") { "secure" } else { "not validated" }.into());
        facts.push(match answer["seconds_left"].as_u64() {
            Some(0) | None => "expired, and served only if no fresh answer can be had".into(),
            Some(left) => format!("for {left} s more"),
        });
        facts.extend(is_set("dnssec_ok").then(|| "for queries with DO".into()));
        facts.extend(is_set("checking_disabled").then(|| "for queries with CD".into()));
        text += &format!("{name} {}: {}\n", text_of(&answer["type"]), facts.join(", "));
        for record in items_of(&answer["answer"]) {
            let fields = ["name", "ttl", "type", "data"].map(|member| text_of(&record[member]));
            text += &format!("  {}\n", fields.join(" "));
        }
    }
    if text.is_empty() {
        text = format!("No answer is cached for {name}\n");
    }
    let notes = items_of(&cached["resolver"]);
    if !notes.is_empty() {
        text += "In the resolver's caches:\n";
        text.extend(notes.iter().map(|note| format!("  {}\n", text_of(note))));
    }
    text
}

/// Say which rule, file and line decides a name, and where it would be sent
///
/// No query is sent, and the daemon need not be running
#[derive(clap::Args)]
pub struct ExplainCommand {
    /// A domain name or a web address
    #[arg(value_parser = name_or_url)]
    name: Name,
    /// The record type, such as AAAA, MX or TXT
    #[arg(value_name = "TYPE", default_value = "A")]
    rtype: Rtype,
    /// The address that asks, which selects a group of devices
    #[arg(long, value_name = "ADDRESS")]
    device: Option<IpAddr>,
}

impl ExplainCommand {
    /// Prints the explanation. `describe_upstream` completes the sentence "It goes …" for a name
    /// that goes to the upstream.
    pub fn run(
        self,
        preview: &Preview,
        describe_upstream: impl FnOnce(&Name) -> String,
    ) -> Result<ExitCode, Error> {
        let upstream = describe_upstream(&self.name);
        let question = Question::new(self.name, self.rtype);
        writeln!(stdout(), "{}", preview.explain(&question, self.device, &upstream))?;
        Ok(ExitCode::SUCCESS)
    }
}

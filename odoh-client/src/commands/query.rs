//! `odoh-client query`: makes one oblivious look-up, and prints the answer.

use std::io::{self, Write};
use std::net::IpAddr;
use std::process::ExitCode;
use std::time::Instant;

use odoh_daemon::Error;
use odoh_dns_service::{Outcome, Preview, Settings, name_or_url, record_to_json};
use odoh_policy::LocalAnswer;
use odoh_wire::{Answer, Name, Question, Rcode, Rtype};
use serde_json::{Value, json};

use crate::client::Client;
use crate::oblivious::machine::KeySource;
use crate::oblivious::resolution::{PathTaken, Resolution};
use crate::oblivious::resolver::ObliviousResolver;
use crate::oblivious::settings::ObliviousSettings;

const EXIT_NXDOMAIN: u8 = 3;
const EXIT_OTHER_CODE: u8 = 4;
const EXIT_NO_PATH: u8 = 5;

#[derive(clap::Args)]
pub(crate) struct Query {
    /// A domain name or a web address
    #[arg(value_parser = name_or_url, required_unless_present = "reverse")]
    name: Option<Name>,
    /// The record type, such as AAAA, MX or TXT
    #[arg(value_name = "TYPE", default_value = "A")]
    rtype: Rtype,
    /// Look up the name of an IP address
    #[arg(short = 'x', long, value_name = "ADDRESS", conflicts_with = "name")]
    reverse: Option<IpAddr>,
    /// Print one JSON object
    #[arg(long, conflicts_with = "short")]
    json: bool,
    /// Print only the records' data
    #[arg(long)]
    short: bool,
    /// Ask for the DNSSEC records too
    #[arg(long)]
    dnssec: bool,
}

/// The outcome of the look-up, ready to print.
struct Report {
    question: Question,
    answer: Answer,
    /// The path and key that were used, or `None` for a name that never leaves the machine.
    sent: Option<PathTaken>,
    milliseconds: f64,
}

impl Query {
    fn question(&self) -> Question {
        match (&self.name, self.reverse) {
            (_, Some(address)) => Question::new(Name::reverse(address), Rtype::PTR),
            (name, None) => Question::new(name.clone().unwrap_or_else(Name::root), self.rtype),
        }
    }

    /// Bypasses the cache, block lists and forwarding rules, and says so if one of the last two
    /// would decide. Local and special-use names are answered on this machine.
    pub(crate) async fn run(self, client: Client) -> Result<ExitCode, Error> {
        let question = self.question();
        let oblivious = client.fixed.oblivious;
        let preview = Preview::new(client.reloadable.service, &client.fixed.state);
        let explanation = preview.explain(&question, None, oblivious.upstream_description());
        if question.name.without_final_dot().parse::<IpAddr>().is_ok() {
            writeln!(io::stderr(), "note: `query -x ADDRESS` looks up the name of an address")?;
        }
        let started = Instant::now();
        let resolution = self.resolve(&question, preview.settings(), oblivious).await?;
        let Resolution { answer, path: sent } = match resolution {
            Ok(resolution) => resolution,
            Err(reason) => return self.report_no_path(&reason),
        };
        let milliseconds = started.elapsed().as_secs_f64() * 1000.0;
        if sent.is_some() && explanation.outcome != Outcome::Upstream {
            let summary = explanation.summary;
            writeln!(io::stderr(), "note: in the daemon, {summary}. See `odoh-client explain`")?;
        }
        let report = Report { question, answer, sent, milliseconds };
        let out = &mut io::stdout().lock();
        match (self.json, self.short) {
            (true, _) => writeln!(out, "{}", self.to_json(&report))?,
            (_, true) => {
                report.answer.records.iter().try_for_each(|r| writeln!(out, "{}", r.data_text()))?
            }
            _ => self.print(&report, out)?,
        }
        Ok(match report.answer.rcode {
            Rcode::NOERROR => ExitCode::SUCCESS,
            Rcode::NXDOMAIN => EXIT_NXDOMAIN.into(),
            _ => EXIT_OTHER_CODE.into(),
        })
    }

    /// Returns the answer, or else the reason why no path works.
    async fn resolve(
        &self,
        question: &Question,
        settings: &Settings,
        oblivious: ObliviousSettings,
    ) -> Result<Result<Resolution, String>, Error> {
        let local = |answer| Resolution { answer, path: None };
        let (aliases, question) = match settings.local_answer(question) {
            None => (Vec::new(), question.clone()),
            Some(LocalAnswer::LeadsTo(aliases, name)) => {
                (aliases, Question::new(name, question.rtype))
            }
            Some(LocalAnswer::Records(records)) => {
                return Ok(Ok(local(Answer { records, ..Answer::default() })));
            }
            Some(LocalAnswer::AliasLoop) => {
                return Err(Error::Failed("the aliases under [local] form a loop".into()));
            }
        };
        // Starting a resolver fetches keys, which a local answer does not need.
        let outcome = match settings.special_use.answer(&question, self.dnssec) {
            Some(answer) => Ok(local(answer)),
            None => {
                let resolver = ObliviousResolver::start(oblivious)?;
                resolver.maintenance().fetch_missing_lists().await;
                match resolver.maintenance().no_path() {
                    Some(reason) => Err(reason),
                    None => {
                        resolver.look_up(question, self.dnssec).await.map_err(|e| e.to_string())
                    }
                }
            }
        };
        Ok(outcome.map(|mut resolution| {
            // Local aliases are not signed.
            resolution.answer.authentic &= aliases.is_empty();
            resolution.answer.records.splice(..0, aliases);
            resolution
        }))
    }

    fn report_no_path(&self, reason: &str) -> Result<ExitCode, Error> {
        if self.json {
            writeln!(io::stdout(), "{}", json!({ "error": reason }))?;
        }
        writeln!(
            io::stderr(),
            "error: no oblivious path works: {reason}. Try `odoh-client doctor`."
        )?;
        Ok(EXIT_NO_PATH.into())
    }

    fn print(
        &self,
        Report { question, answer, sent, milliseconds }: &Report,
        out: &mut impl Write,
    ) -> io::Result<()> {
        writeln!(
            out,
            ";; status: {}, {}",
            answer.rcode,
            if answer.authentic { "flags: ad" } else { "no ad flag" }
        )?;
        answer.error.iter().try_for_each(|error| writeln!(out, ";; {error}"))?;
        writeln!(out, "\n;; QUESTION SECTION:\n;{} IN {}", question.name, question.rtype)?;
        for (title, records) in [("ANSWER", &answer.records), ("AUTHORITY", &answer.authority)] {
            if !records.is_empty() {
                writeln!(out, "\n;; {title} SECTION:")?;
                records.iter().try_for_each(|record| writeln!(out, "{record}"))?;
            }
        }
        match sent {
            Some(path) => {
                writeln!(out, "\n;; Path: {path}\n;; Key fetched: {}", path.key_source.describe())?;
            }
            None => writeln!(out, "\n;; Path: none, as this name is answered on the machine")?,
        }
        let setting_up = if sent.is_some() { ", with connecting" } else { "" };
        writeln!(out, ";; Query time: {milliseconds:.0} ms{setting_up}")
    }

    fn to_json(&self, Report { question, answer, sent, milliseconds }: &Report) -> Value {
        let path = |PathTaken { relays, target, key_source }: &PathTaken| {
            let key = match key_source {
                KeySource::Relay => "confirmed",
                KeySource::Proxy => "proxy",
                KeySource::Direct => "direct",
            };
            json!({ "relays": relays, "target": target, "key": key })
        };
        let error = answer.error.as_ref();
        let error = error.map(|error| json!({ "code": error.code.0, "text": error.text }));
        json!({
            "name": question.name,
            "type": question.rtype.to_string(),
            "status": answer.rcode.to_string(),
            "ad": answer.authentic,
            "answer": answer.records.iter().map(record_to_json).collect::<Vec<_>>(),
            "authority": answer.authority.iter().map(record_to_json).collect::<Vec<_>>(),
            "extended_error": error,
            "route": sent.as_ref().map(path),
            "milliseconds": (milliseconds * 10.0).round() / 10.0,
        })
    }
}

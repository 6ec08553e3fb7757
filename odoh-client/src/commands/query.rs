//! `odoh-client query`: makes one oblivious look-up, and prints the answer.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Instant;

use odoh_daemon::Error;
use odoh_wire::{Answer, Name, Question, Rcode, Record, Rtype};
use serde_json::{Value, json};

use crate::client::Client;
use crate::oblivious::machine::KeySource;
use crate::oblivious::resolution::{PathTaken, Resolution};
use crate::oblivious::resolver::ObliviousResolver;

const EXIT_NXDOMAIN: u8 = 3;
const EXIT_OTHER_CODE: u8 = 4;
const EXIT_NO_PATH: u8 = 5;

#[derive(clap::Args)]
pub(crate) struct Query {
    name: Name,
    #[arg(value_name = "TYPE", default_value = "A")]
    rtype: Rtype,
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
    answer: Answer,
    /// The path and key that were used, or `None` for a name that never leaves the machine.
    sent: Option<PathTaken>,
    milliseconds: f64,
}

impl Query {
    /// Bypasses the cache, block lists, local names and forwarding rules. A special-use name is
    /// still answered on this machine.
    pub(crate) async fn run(self, client: Client) -> Result<ExitCode, Error> {
        let question = Question::new(self.name.clone(), self.rtype);
        let started = Instant::now();
        // Starting a resolver fetches keys, which a local answer does not need.
        let local = client.reloadable.service.special_use.answer(&question, self.dnssec);
        let Resolution { answer, path: sent } = match local {
            Some(answer) => Resolution { answer, path: None },
            None => {
                let resolver = ObliviousResolver::start(client.fixed.oblivious)?;
                resolver.maintenance().fetch_missing_lists().await;
                if let Some(reason) = resolver.maintenance().no_path() {
                    return self.report_no_path(&reason);
                }
                match resolver.look_up(question, self.dnssec).await {
                    Ok(resolution) => resolution,
                    Err(error) => return self.report_no_path(&error.to_string()),
                }
            }
        };
        let report =
            Report { answer, sent, milliseconds: started.elapsed().as_secs_f64() * 1000.0 };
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
        Report { answer, sent, milliseconds }: &Report,
        out: &mut impl Write,
    ) -> io::Result<()> {
        writeln!(
            out,
            ";; status: {}, {}",
            answer.rcode,
            if answer.authentic { "flags: ad" } else { "no ad flag" }
        )?;
        answer.error.iter().try_for_each(|error| writeln!(out, ";; {error}"))?;
        writeln!(out, "\n;; QUESTION SECTION:\n;{} IN {}", self.name, self.rtype)?;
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

    fn to_json(&self, Report { answer, sent, milliseconds }: &Report) -> Value {
        let record = |record: &Record| {
            json!({
                "name": record.name,
                "type": record.rtype.to_string(),
                "ttl": record.ttl,
                "data": record.data_text(),
            })
        };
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
            "name": self.name,
            "type": self.rtype.to_string(),
            "status": answer.rcode.to_string(),
            "ad": answer.authentic,
            "answer": answer.records.iter().map(record).collect::<Vec<_>>(),
            "authority": answer.authority.iter().map(record).collect::<Vec<_>>(),
            "extended_error": error,
            "route": sent.as_ref().map(path),
            "milliseconds": (milliseconds * 10.0).round() / 10.0,
        })
    }
}

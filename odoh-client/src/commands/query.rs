//! `odoh-client query`: makes one oblivious look-up, and prints the answer.

use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Instant;

use odoh_daemon::Error;
use odoh_dns_service::Lookup;
use odoh_wire::{Answer, Name, Question, Rcode, Record, Rtype};
use serde_json::{Value, json};

use super::validation::validate;
use crate::client::Client;
use crate::oblivious::{OpenedReply, exchange};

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
    sent: Option<OpenedReply>,
    milliseconds: f64,
}

impl Query {
    /// Bypasses the cache, block lists, local names and forwarding rules. A special-use name is
    /// still answered on this machine.
    pub(crate) async fn run(self, client: Client) -> Result<ExitCode, Error> {
        let question = Question::new(self.name.clone(), self.rtype);
        let started = Instant::now();
        let (answer, sent) =
            match client.reloadable.service.special_use.answer(&question, self.dnssec) {
                Some(answer) => (answer, None),
                None => {
                    let checker = client
                        .fixed
                        .oblivious
                        .validates
                        .then(|| client.fixed.oblivious.checker())
                        .transpose()?;
                    let maintenance = client.fixed.oblivious.connect()?;
                    maintenance.fetch_missing_lists().await;
                    let query = exchange::outgoing_query(&Lookup {
                        question: question.clone(),
                        dnssec_ok: self.dnssec || checker.is_some(),
                        checking_disabled: checker.is_some(),
                    });
                    match maintenance.oblivious.ask(&query).await {
                        Ok(replied) => {
                            let mut answer = Answer::from_reply(replied.reply.clone());
                            if let Some(checker) = checker {
                                answer =
                                    validate(&checker, &maintenance.oblivious, &question, answer)
                                        .await;
                            }
                            if !self.dnssec {
                                answer.strip_dnssec(self.rtype);
                            }
                            (answer, Some(replied))
                        }
                        Err(error) => {
                            return self.report_no_path(
                                &maintenance.no_path().unwrap_or(error.to_string()),
                            );
                        }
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
            Some(OpenedReply { path, key, .. }) => {
                writeln!(out, "\n;; Path: {path}\n;; Key fetched: {}", key.assurance.describe())?;
            }
            None => writeln!(out, "\n;; Path: none, as this name is answered on the machine")?,
        }
        let setting_up = if sent.is_some() { ", with connecting and fetching the key" } else { "" };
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
        let path = |OpenedReply { path, key, .. }: &OpenedReply| {
            let relays: Vec<_> = path.hops().map(|hop| hop.relay.party.to_string()).collect();
            let key = format!("{:?}", key.assurance).to_lowercase();
            let target = path.destination.target.party.to_string();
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

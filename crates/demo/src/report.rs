//! Sends one query as an application would, and reports what each party saw of it.

use std::io;

use data_encoding::HEXLOWER;
use odoh_resolver::{Protocol, Sockets, Transport};
use odoh_wire::{Answer, Edns, ErrorCode, Flags, Message, Name, Question, Rcode, Rtype};

use crate::daemons::Daemons;

/// The number of bytes shown from the end of a sealed query. The start is not shown: it holds the
/// key ID, which is the same in every query.
const SHOWN_BYTES: usize = 12;

/// Resolves `name` through the client, and returns the report.
pub(crate) async fn resolve(name: Name, daemons: &Daemons) -> io::Result<String> {
    let question = Question::new(name.clone(), Rtype::A);
    let query = Message::query(
        rand::random(),
        Flags::RD | Flags::AD,
        question.clone(),
        Some(Edns::new(false)),
    );
    let reply =
        Sockets::default().exchange(daemons.client.listeners.dns[0], Protocol::Tcp, &query).await?;
    let answer = Answer::from_reply(reply);
    let mut lines = vec![name.to_string(), format!("  app asked   {}", describe(&query))];
    match daemons.taps.take(&question) {
        Some((relay, target)) => {
            let end = HEXLOWER.encode(&relay.body[relay.body.len().saturating_sub(SHOWN_BYTES)..]);
            let length = relay.body.len();
            let reply_length = relay.reply_length;
            lines.push(format!("  relay saw   {length} sealed bytes (...{end}) and {reply_length} back, for the client at {}", relay.peer));
            let opened = target.opened.as_ref().map(describe).unwrap_or_default();
            lines.push(format!("  target saw  {opened}, from the relay at {}", target.peer));
        }
        None if answer.error.as_ref().is_some_and(|error| error.code == ErrorCode::BLOCKED) => {
            lines.push("  client      blocked it, so the relay and the target saw nothing".into());
        }
        None => lines.push("  no exchange with the target was completed for it".into()),
    }
    lines.push(format!("  verdict     {}\n", verdict(&answer)));
    Ok(lines.join("\n"))
}

fn describe(query: &Message) -> String {
    let asked =
        query.question.iter().map(|question| format!("{} {}", question.name, question.rtype));
    format!("{}, ID {}", asked.collect::<String>(), query.id)
}

fn verdict(answer: &Answer) -> String {
    let data =
        answer.records.iter().map(|record| format!(" {}", record.data_text())).collect::<String>();
    let status = match (&answer.error, answer.authentic, answer.rcode) {
        (Some(error), ..) => error.to_string(),
        (None, true, _) => "secure (AD)".into(),
        (None, false, Rcode::NOERROR | Rcode::NXDOMAIN) => "not signed (no AD)".into(),
        (None, false, _) => "no reason given".into(),
    };
    format!("{}{data}, {status}", answer.rcode)
}

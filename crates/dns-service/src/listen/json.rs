//! Queries as URL parameters and replies as JSON, in the form that Google and Cloudflare serve.

use std::borrow::Cow;

use odoh_wire::{Edns, Flags, MAX_MESSAGE_SIZE, Message, Question, REPLY_BLOCK, Record};
use serde_json::{Value, json};

pub(super) const MEDIA_TYPE: &str = "application/dns-json";

/// The decoded parameters of a URL's query string.
pub(super) struct Parameters<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl<'a> Parameters<'a> {
    pub(super) fn of(query: &'a str) -> Self {
        Self(form_urlencoded::parse(query.as_bytes()).collect())
    }

    pub(super) fn get(&self, wanted: &str) -> Option<&str> {
        self.0.iter().find(|(name, _)| name == wanted).map(|(_, value)| &**value)
    }

    fn flag(&self, name: &str) -> Result<bool, &'static str> {
        match self.get(name).map(str::to_ascii_lowercase).as_deref() {
            Some("1" | "true") => Ok(true),
            None | Some("" | "0" | "false") => Ok(false),
            Some(_) => Err("do, cd: expected 1, true, 0 or false"),
        }
    }
}

/// Builds a DNS query from the parameters `name`, `type`, `cd` and `do`.
pub(super) fn query(parameters: &Parameters<'_>) -> Result<Vec<u8>, &'static str> {
    let name = parameters.get("name").and_then(|name| name.parse().ok());
    let name = name.ok_or("name: expected a domain name")?;
    let rtype = parameters.get("type").filter(|text| !text.is_empty()).unwrap_or("A").parse();
    let rtype = rtype.map_err(|_| "type: expected a record type such as AAAA, or its number")?;
    let flags = Flags::RD | Flags::AD | Flags::CD.when(parameters.flag("cd")?);
    let edns = Some(Edns::new(parameters.flag("do")?));
    Ok(Message::query(0, flags, Question::new(name, rtype), edns).encode(MAX_MESSAGE_SIZE))
}

/// Encodes a reply as JSON. Trailing spaces hide its length, as EDNS padding does in the wire
/// format.
pub(super) fn encode(reply: &Message) -> Vec<u8> {
    let flag = |flag| reply.flags.has(flag);
    let question = |asked: &Question| json!({ "name": asked.name, "type": asked.rtype.0 });
    let record = |record: &Record| {
        let Record { name, rtype, ttl, .. } = record;
        json!({ "name": name, "type": rtype.0, "TTL": ttl, "data": record.data_text() })
    };
    let mut document = json!({
        "Status": reply.rcode.0,
        "TC": flag(Flags::TC), "RD": flag(Flags::RD), "RA": flag(Flags::RA),
        "AD": flag(Flags::AD), "CD": flag(Flags::CD),
        "Question": Value::from_iter(reply.question.iter().map(question)),
    });
    for (key, records) in [("Answer", &reply.answer), ("Authority", &reply.authority)] {
        if !records.is_empty() {
            document[key] = records.iter().map(record).collect();
        }
    }
    if let Some(error) = reply.edns.as_ref().and_then(Edns::extended_error) {
        document["Comment"] = error.to_string().into();
    }
    let mut text = document.to_string().into_bytes();
    text.resize(text.len().next_multiple_of(REPLY_BLOCK), b' ');
    text
}

//! `odoh-target trace`: resolves one name and prints each step.

use std::collections::BTreeSet;
use std::io::{Write, stdout};
use std::process::ExitCode;
use std::sync::Arc;

use odoh_daemon::{
    ConfigFile, Control, ControlError, Error, describe_negative_anchor, items_of, text_of,
};
use odoh_dns_service::{Explanation, Outcome, anchors};
use odoh_resolver::{Cost, Failure, Options, Resolver, SystemClock, Transport};
use odoh_wire::{Answer, Question};
use parking_lot::Mutex;
use serde_json::Value;

use crate::config::Config;

/// Resolves `question` with a cold cache. The listeners' settings are not loaded, so the command
/// needs no certificate.
pub(crate) async fn run(
    file: &ConfigFile,
    question: &Question,
    network: Arc<dyn Transport>,
) -> Result<ExitCode, Error> {
    let config: Config = file.parse()?;
    let mut settings = config.resolver_settings(file)?;
    match anchors::load_state(&config.state(file)) {
        Ok(state) => settings.anchor_state = state,
        Err(error) => tracing::warn!("using the configured trust anchors alone: {error}"),
    }
    // The steps are held back, because the notes that come first depend on the outcome.
    let steps = Arc::new(Mutex::new(Vec::new()));
    let sink = steps.clone();
    let record = move |event| sink.lock().push(event);
    let resolver = Resolver::traced(&settings, network, Arc::new(SystemClock), record);
    let resolution = resolver.resolve(question, Options::default()).await;

    let mut notes = rule_notes(file, &config, question);
    // Without a running daemon, or the right to ask it, there is nothing to compare.
    if let Ok(daemon) = Control::find(file, "target") {
        notes.extend(daemon_notes(&daemon, question, &resolution.outcome).unwrap_or_default());
    }
    let mut out = stdout().lock();
    notes.iter().try_for_each(|note| writeln!(out, "note     {note}"))?;
    steps.lock().iter().try_for_each(|step| writeln!(out, "{step}"))?;
    let Cost { sends, signature_checks, nsec3_hashes, .. } = resolution.cost;
    writeln!(
        out,
        "\n{sends} queries, {signature_checks} signature checks, {nsec3_hashes} NSEC3 hashes"
    )?;
    let mut answer = match resolution.outcome {
        Ok(answer) => answer,
        Err(failure) => {
            writeln!(out, "SERVFAIL, {}", failure.extended_error())?;
            return Ok(ExitCode::FAILURE);
        }
    };
    answer.strip_dnssec(question.rtype);
    writeln!(out, "{}, {}", answer.rcode, if answer.authentic { "secure" } else { "insecure" })?;
    if let Some(error) = &answer.error {
        writeln!(out, "{error}")?;
    }
    for record in answer.records.iter().chain(&answer.authority) {
        writeln!(out, "{record}")?;
    }
    Ok(ExitCode::SUCCESS)
}

/// Says so if a list, a local name or a forwarding rule keeps the question from the resolver.
fn rule_notes(file: &ConfigFile, config: &Config, question: &Question) -> Vec<String> {
    let destination = config.default_destination(&question.name);
    match config.preview(file).map(|preview| preview.explain(question, None, &destination)) {
        Ok(explanation) if explanation.outcome == Outcome::Upstream => Vec::new(),
        Ok(Explanation { summary, reasons, .. }) => {
            let headline = format!("{summary}, so the daemon does not take the steps below");
            [headline].into_iter().chain(reasons).collect()
        }
        Err(error) => vec![format!("the lists and rules are not checked: {error}")],
    }
}

/// Says where the running daemon would answer otherwise than `outcome`.
fn daemon_notes(
    daemon: &Control,
    question: &Question,
    outcome: &Result<Answer, Failure>,
) -> Result<Vec<String>, ControlError> {
    let name = question.name.to_string();
    let rtype = question.rtype.to_string();
    for anchor in items_of(&daemon.get("insecure", &[])?["insecure"]) {
        let zone = text_of(&anchor["zone"]).parse();
        if !anchor["seconds_left"].is_null()
            && zone.is_ok_and(|zone| question.name.is_within(&zone))
        {
            // That explains any difference, so the cache is not compared.
            return Ok(vec![format!(
                "in the running daemon, {}",
                describe_negative_anchor(anchor)
            )]);
        }
    }
    let cached = daemon.get("cache", &[("name", &name), ("type", &rtype)])?;
    let is_served = |answer: &&Value| {
        answer["type"] == rtype
            && answer["checking_disabled"] == false
            && answer["seconds_left"] != 0
    };
    let answers = items_of(&cached["answers"]).iter().filter(is_served).map(|answer| {
        let records = items_of(&answer["answer"]).iter();
        let records = records.map(|record| (text_of(&record["type"]), text_of(&record["data"])));
        summarise(text_of(&answer["status"]), records)
    });
    let failure = cached["failure"].as_str().filter(|_| outcome.is_ok());
    let failure = failure.map(|failure| format!("SERVFAIL, {failure}"));
    let traced = outcome.as_ref().ok().map(|answer| {
        let records = answer.records.iter();
        let records = records.map(|record| (record.rtype.to_string(), record.data_text()));
        summarise(answer.rcode.to_string(), records)
    });
    let Some(other) = answers.chain(failure).find(|held| traced.as_ref() != Some(held)) else {
        return Ok(Vec::new());
    };
    Ok(vec![
        format!("the running daemon has cached something else: {other}"),
        format!("`odoh-target flush {name}` makes it look again"),
    ])
}

/// Writes a response code and the types and data of records in a form that can be compared.
fn summarise(rcode: String, records: impl Iterator<Item = (String, String)>) -> String {
    let records = records.filter(|(rtype, _)| rtype != "RRSIG");
    let records: BTreeSet<_> = records.map(|(rtype, data)| format!(", {rtype} {data}")).collect();
    rcode + &String::from_iter(records)
}

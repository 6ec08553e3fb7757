//! `odoh-target trace`: resolves one name and prints each step.

use std::io::{Write, stdout};
use std::process::ExitCode;
use std::sync::Arc;

use odoh_daemon::{ConfigFile, Error};
use odoh_dns_service::anchors;
use odoh_resolver::{Cost, Options, Resolver, SystemClock, Transport};
use odoh_wire::Question;

use crate::config::Config;

/// Resolves `question` with a cold cache. Only the resolver's settings are loaded, so the command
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
    if config.special_use().answer(question, true).is_some() {
        writeln!(stdout(), "note     the daemon answers this special-use name itself")?;
    }
    let print = |event| drop(writeln!(stdout(), "{event}"));
    let resolver = Resolver::traced(&settings, network, Arc::new(SystemClock), print);
    let resolution = resolver.resolve(question, Options::default()).await;

    let mut out = stdout().lock();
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

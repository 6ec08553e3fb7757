//! The test network's zones.

use std::fs;
use std::net::IpAddr;
use std::path::Path;
use std::process::ExitCode;

use odoh_daemon::{Error, Running};
use odoh_testnet::{Denial, Internet, Loopback, Zone};
use odoh_wire::DNS_PORT;

/// Adds a signed zone, an unsigned zone, and a zone with a bad signature.
pub(crate) fn add_examples(internet: &Internet) {
    let www = "www A 192.0.2.1\nwww AAAA 2001:db8::1";
    internet.add(Zone::new("secure.example", www).signed(Denial::NSEC3));
    internet
        .add(Zone::new("plain.example", "www A 192.0.2.2\nads A 192.0.2.4\ntracker A 192.0.2.5"));
    let bogus = Zone::new("bogus.example", "www A 192.0.2.3").signed(Denial::Nsec);
    internet.add(bogus.with_bad_signature("www.bogus.example"));
}

/// Serves the root and all example zones on `address` until a signal arrives, for a target that
/// runs elsewhere. Writes the `root.hints` and `root.ds` that the target needs to `folder`.
pub(crate) async fn serve(address: IpAddr, folder: &Path) -> Result<ExitCode, Error> {
    let internet = Internet::at(address);
    add_examples(&internet);
    let _servers = Loopback::start_on(&internet, |address| (address, DNS_PORT).into())?;
    let hint = odoh_wire::Record::address(odoh_testnet::name("ns"), 3_600, address);
    fs::write(folder.join("root.hints"), format!("{hint}\n"))?;
    fs::write(
        folder.join("root.ds"),
        internet.anchor(".").iter().map(|ds| format!("{ds}\n")).collect::<String>(),
    )?;
    Running::until_signal(&Default::default(), || Ok(Running::default())).await
}

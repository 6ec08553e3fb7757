//! Runs the demo program, which also tests the client, relay and target from end to end.

use std::process::Command;

#[test]
fn the_four_names_get_their_four_verdicts() {
    let names =
        ["www.secure.example", "www.plain.example", "www.bogus.example", "ads.plain.example"];
    let output = Command::new(env!("CARGO_BIN_EXE_odoh-demo")).args(names).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let output = String::from_utf8(output.stdout).unwrap();
    let after = |label| {
        output.lines().filter_map(move |line| line.trim().strip_prefix(label)).map(str::trim)
    };

    let verdicts = [
        "NOERROR 192.0.2.1, secure (AD)",
        "NOERROR 192.0.2.2, not signed",
        "SERVFAIL, EDE 6",
        "NXDOMAIN, EDE 15",
    ];
    assert_eq!(
        after("verdict").zip(verdicts).filter(|(got, wanted)| got.starts_with(wanted)).count(),
        4,
        "{output}"
    );
    assert_eq!(
        after("relay saw").filter(|seen| seen.starts_with("473 sealed bytes")).count(),
        3,
        "the blocked name must not leave the client: {output}"
    );
    for (seen, name) in after("target saw").zip(&names[..3]) {
        assert!(seen.starts_with(&format!("{name}. A, ID 0")), "{output}");
    }
}

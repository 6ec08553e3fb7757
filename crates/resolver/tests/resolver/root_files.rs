//! Parsing of root hints and trust anchors, in the forms that common tools write.

use odoh_resolver::root;

const DIGEST: &str = "E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D";

/// Returns a `root-anchors.xml` in which line 3 and each line after it have a key with these dates.
fn iana_file(validities: &[&str]) -> String {
    let key = |validity| {
        format!(
            "<KeyDigest {validity}><KeyTag>20326</KeyTag><Algorithm>8</Algorithm>\
             <DigestType>2</DigestType><Digest> {DIGEST} </Digest></KeyDigest>\n"
        )
    };
    let keys: String = validities.iter().map(key).collect();
    format!("<?xml version=\"1.0\"?>\n<TrustAnchor><Zone>.</Zone>\n{keys}</TrustAnchor>")
}

#[test]
fn every_spelling_of_an_anchor_gives_the_built_in_one() {
    let (start, end) = DIGEST.split_at(56);
    for text in [
        format!(". IN DS 20326 8 2 {DIGEST}"),
        format!(". DS 20326 8 2 {}\n", DIGEST.to_lowercase()),
        format!(";; ANSWER SECTION:\n.\t\t86400\tIN\tDS\t20326 8 2 {start} {end}\n\n"),
        format!("# mine\n  . 3600 in ds 20326 8 2 (\n\t{start}\n\t{end} ) ;{{id = 20326}}\n"),
        format!(". DS 20326 RSASHA256 2 {DIGEST}"),
        format!(". DS ( 20326 ; the tag\n rsasha256\n SHA-256 {DIGEST} )"),
        format!(
            "# ISC\ntrust-anchors {{ /* a; }} */\n . initial-ds 20326 8 2 \"{start}\n {end}\";\n}};"
        ),
        format!("trust-anchors{{\".\" static-ds 20326 RSASHA256 2 \"{DIGEST}\";}}; // end"),
        iana_file(&[r#"validFrom="2017-02-02T00:00:00+00:00""#]),
    ] {
        let anchors = root::parse_anchors(&text).unwrap_or_else(|error| panic!("{text}: {error}"));
        assert_eq!((anchors.len(), &anchors[0].data), (1, &root::anchors()[0].data), "{text}");
    }
    assert_eq!((root::anchors().len(), root::hints().len()), (2, 26));
}

#[test]
fn hints_need_no_class() {
    let text = "; root\n.  3600000  NS  A.ROOT-SERVERS.NET.\nA.ROOT-SERVERS.NET.  3600000  A  198.41.0.4\n\
        A.ROOT-SERVERS.NET. AAAA 2001:503:ba3e::2:30";
    assert_eq!(root::parse_hints(text).unwrap(), root::hints()[..2]);
}

#[test]
fn an_error_gives_the_line_number() {
    for (line, problem) in [
        (". DS 20326 8 2 E06D", "line 3: expected a digest of 32 bytes"),
        (". A 192.0.2.1", "line 3: expected a DS or DNSKEY record"),
        (". DS twenty 8 2 E06D", "line 3: "),
        (". DS 20326", "line 3: "),
    ] {
        let text = format!("; first\n. DS 20326 8 2 {DIGEST}\n{line}\n; last\n");
        let error = root::parse_anchors(&text).unwrap_err().to_string();
        assert!(error.starts_with(problem), "{line}: {error}");
    }
    assert_eq!(root::parse_anchors("; nothing"), Err(root::RootFileError::NoAnchor));
}

#[test]
fn a_key_is_trusted_only_between_its_dates() {
    let text =
        iana_file(&[r#"validFrom="1970-01-01T01:01:40+01:00" validUntil="1970-01-01T00:03:20Z""#]);
    let outcome =
        |now| root::parse_anchor_file(&text, now).map(drop).map_err(|error| error.to_string());
    assert!(outcome(99).unwrap_err().contains("line 3: the key is not valid until"));
    assert_eq!([outcome(100), outcome(199)], [Ok(()), Ok(())]);
    assert!(outcome(200).unwrap_err().contains("line 3: the key expired at"));
}

#[test]
fn only_the_valid_keys_of_an_autotrust_file_are_trusted() {
    let key = |state| {
        format!(
            "k{state}. 60 IN DNSKEY 257 3 15 AAAA ;{{id = 1}} ;;state={state} [ X ] ;;count=1\n"
        )
    };
    let file = root::parse_anchor_file(&(0..6).map(key).collect::<String>(), 0).unwrap();
    let trusted: Vec<_> = file.anchors.iter().map(|record| record.name.to_string()).collect();
    assert_eq!(trusted, ["k2.", "k3."]);
    assert!(file.untrusted[1].to_string().starts_with("line 2: the key is still pending"));
    assert_eq!(file.untrusted[2].to_string(), "line 5: the key has been revoked");
}

#[test]
fn bind_s_older_statements_and_keys_with_slashes_are_read() {
    let text = "managed-keys { . initial-key 257 3 8 \"AA//\n AAAA\"; };\ntrusted-keys { a 257 3 ED25519 \"AAAA\"; };";
    let records: Vec<_> = root::parse_anchors(text)
        .unwrap()
        .iter()
        .map(|key| format!("{} {}", key.name, key.data_text()))
        .collect();
    assert_eq!(records, [". 257 3 8 AA//AAAA", "a. 257 3 15 AAAA"]);
}

#[test]
fn a_mistake_in_bind_s_or_iana_s_format_gives_its_line() {
    let xml = iana_file(&[r#"validFrom="2017-02-02T00:00:00Z""#]);
    for (text, problem) in [
        ("trust-anchors {\n\n . initial-ds 1 8 2 \"AB\";\n};", "line 3: expected a digest of 32"),
        ("trust-anchors {\n . first-ds 1 8 2 \"AB\";\n};", "line 2: expected initial-key"),
        ("trust-anchors {\n . static-key 257 3 8 \"AAAA\";", "line 2: expected `};`"),
        (&xml.replace("2017-02-02T", "February "), "line 3: expected validFrom to be a time"),
        (&xml.replace("KeyTag", "Tag"), "line 3: expected <KeyTag>"),
        (&xml.replace("</Digest>", ""), "line 3: invalid XML"),
        ("<html></html>", "line 1: expected <Zone>"),
    ] {
        let error = root::parse_anchors(text).unwrap_err().to_string();
        assert!(error.starts_with(problem), "{text}: {error}");
    }
}

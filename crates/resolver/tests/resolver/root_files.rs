//! Parsing of root hints and trust anchors, in the forms that common tools write.

use odoh_resolver::root;

const DIGEST: &str = "E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D";

#[test]
fn every_spelling_of_an_anchor_gives_the_built_in_one() {
    let (start, end) = DIGEST.split_at(56);
    for text in [
        format!(". IN DS 20326 8 2 {DIGEST}"),
        format!(". DS 20326 8 2 {}\n", DIGEST.to_lowercase()),
        format!(";; ANSWER SECTION:\n.\t\t86400\tIN\tDS\t20326 8 2 {start} {end}\n\n"),
        format!("# mine\n  . 3600 in ds 20326 8 2 (\n\t{start}\n\t{end} ) ;{{id = 20326}}\n"),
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

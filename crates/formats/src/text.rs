//! Decoding of text files, whichever encoding and line endings an editor saved them with.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// The number of leading bytes examined to detect UTF-16 that has no byte-order mark.
const SNIFFED_BYTES: usize = 512;

/// Decodes UTF-8, UTF-16 or Windows-1252, and converts all line endings to line feeds.
///
/// Byte-order marks are removed, including those in the middle of concatenated files. Text pasted
/// from a web page is cleaned too: no-break spaces become spaces, and zero-width spaces are
/// removed.
pub fn decode(bytes: &[u8]) -> String {
    let encoding = match Encoding::for_bom(bytes) {
        Some((encoding, _)) => encoding,
        None => sniff(bytes),
    };
    let text = if encoding == UTF_8 {
        decode_by_line(bytes)
    } else {
        let (text, ..) = encoding.decode(bytes);
        text
    };
    let mut clean = String::with_capacity(text.len());
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\r' if characters.peek() == Some(&'\n') => {}
            '\r' => clean.push('\n'),
            '\u{a0}' | '\u{202f}' => clean.push(' '),
            // U+001A is the end-of-file mark of DOS.
            '\u{feff}' | '\u{200b}' | '\u{1a}' => {}
            _ => clean.push(character),
        }
    }
    clean
}

/// Guesses the encoding. In UTF-16, every ASCII character has one zero byte.
fn sniff(bytes: &[u8]) -> &'static Encoding {
    let pairs = bytes[..bytes.len().min(SNIFFED_BYTES)].chunks_exact(2);
    let mostly_zero =
        |at: usize| pairs.clone().filter(|pair| pair[at] == 0).count() * 2 > pairs.len();
    match (mostly_zero(0), mostly_zero(1)) {
        (true, false) => UTF_16BE,
        (false, true) => UTF_16LE,
        _ => UTF_8,
    }
}

/// Decodes each line as UTF-8 if it is valid, and as Windows-1252 otherwise. One comment in a
/// legacy code page then does not corrupt the UTF-8 names on other lines.
fn decode_by_line(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::with_capacity(bytes.len());
    for line in bytes.split_inclusive(|byte| *byte == b'\n') {
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        match str::from_utf8(line) {
            Ok(line) => text.push_str(line),
            Err(_) => {
                let (line, ..) = WINDOWS_1252.decode(line);
                text.push_str(&line);
            }
        }
    }
    text.into()
}

/// Returns the number of the line that contains the byte at `offset`, counted from 1.
pub fn line_at(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_gives_the_same_text() {
        let clean = "bücher.example\nb c\n";
        let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(order).collect()
        };
        for saved in [
            "\u{feff}bücher.example\r\nb\u{a0}c\r".into(),
            b"b\xfccher.example\nb c\n".into(),
            utf16(clean, u16::to_le_bytes),
            utf16(clean, u16::to_be_bytes),
            utf16("\u{feff}bücher.example\r\nb c\r\n", u16::to_le_bytes),
        ] {
            assert_eq!(decode(&saved), clean);
        }
    }

    #[test]
    fn a_legacy_line_leaves_the_others_alone() {
        assert_eq!(decode(b"# caf\xe9\nb\xc3\xbccher\n"), "# café\nbücher\n");
    }
}

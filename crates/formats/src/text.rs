//! Text files as people's editors save them.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Enough of a file to tell UTF-16 without a byte-order mark by its zero bytes.
const SNIFFED_BYTES: usize = 512;

/// Decodes UTF-8, UTF-16 or Windows-1252, and makes every line end in a bare line feed.
///
/// Byte-order marks go, also where files were joined. So do the no-break and zero-width spaces
/// that come with text pasted from a web page.
pub fn decode(bytes: &[u8]) -> String {
    let encoding = Encoding::for_bom(bytes).map_or_else(|| sniff(bytes), |(encoding, _)| encoding);
    let text = if encoding == UTF_8 { decode_by_line(bytes) } else { encoding.decode(bytes).0 };
    let mut clean = String::with_capacity(text.len());
    let mut characters = text.chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\r' if characters.peek() == Some(&'\n') => {}
            '\r' => clean.push('\n'),
            '\u{a0}' | '\u{202f}' => clean.push(' '),
            '\u{feff}' | '\u{200b}' | '\u{1a}' => {}
            _ => clean.push(character),
        }
    }
    clean
}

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

/// One comment in a legacy code page must not spoil the UTF-8 names on other lines.
fn decode_by_line(bytes: &[u8]) -> Cow<'_, str> {
    fn decode_line(line: &[u8]) -> Cow<'_, str> {
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line);
        str::from_utf8(line).map_or_else(|_| WINDOWS_1252.decode(line).0, Cow::from)
    }
    str::from_utf8(bytes).map_or_else(
        |_| {
            bytes.split_inclusive(|byte| *byte == b'\n').map(decode_line).collect::<String>().into()
        },
        Cow::from,
    )
}

/// The number, from 1, of the line that holds a byte offset.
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

//! Parses a block list or allow list from a file, a download or the configuration.

use std::io::Read;
use std::path::Path;

use flate2::Crc;
use flate2::read::MultiGzDecoder;
use odoh_daemon::{ConfigError, ConfigFile, read_bounded};
use odoh_formats::text;
use odoh_policy::{List, ListOptions, ListReport};

/// The size limit for one list, compressed or not: about five times the largest published lists.
pub(crate) const MAX_BYTES: u64 = 256 << 20;

/// The first bytes of gzip data.
const GZIP: [u8; 2] = [0x1f, 0x8b];

/// The reason why a list is refused as a whole.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ListError {
    #[error("larger than the limit of {} MiB", MAX_BYTES >> 20)]
    TooLarge,
    #[error("more than the limit of {} entries", List::MAX_ENTRIES)]
    TooLong,
    #[error("its gzip data is damaged or cut off")]
    Gzip,
}

/// Decodes a list's bytes, and decompresses them first if they are gzipped.
pub(crate) fn to_text(bytes: &[u8]) -> Result<String, ListError> {
    if !bytes.starts_with(&GZIP) {
        return Ok(text::decode(bytes));
    }
    let mut unpacked = Vec::new();
    match MultiGzDecoder::new(bytes).take(MAX_BYTES + 1).read_to_end(&mut unpacked) {
        Ok(length) if length as u64 > MAX_BYTES => Err(ListError::TooLarge),
        Ok(_) => Ok(text::decode(&unpacked)),
        Err(_) => Err(ListError::Gzip),
    }
}

/// Parses a list's text. `origin` is the file or URL that messages name.
pub(crate) fn parse(origin: &str, text: &str, options: ListOptions) -> Result<List, ListError> {
    let list = List::parse_with(origin, text, options);
    if list.report().is_too_long { Err(ListError::TooLong) } else { Ok(list) }
}

pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    let mut crc = Crc::new();
    crc.update(bytes);
    crc.sum()
}

/// Reads the list file that the configuration names under `key`. Returns the list and a checksum of
/// its text.
pub(crate) fn load(
    file: &ConfigFile,
    key: &str,
    path: &Path,
    options: ListOptions,
) -> Result<(List, u32), ConfigError> {
    let path = file.locate(path);
    let origin = path.display().to_string();
    let invalid =
        |problem: &dyn std::fmt::Display| file.invalid(key, format!("{origin}: {problem}"));
    let text = to_text(&read_bounded(&path, MAX_BYTES).map_err(|error| invalid(&error))?);
    let text = text.map_err(|error| invalid(&error))?;
    let list = parse(&origin, &text, options).map_err(|error| invalid(&error))?;
    log(&origin, list.report());
    Ok((list, checksum(text.as_bytes())))
}

/// Logs how many entries a list has, and which lines were skipped for which reason.
pub(crate) fn log(origin: &str, report: &ListReport) {
    let formats: Vec<_> = report.formats.iter().map(ToString::to_string).collect();
    match (report.entries, formats.join(", ").as_str()) {
        (0, _) => tracing::warn!("{origin}: 0 entries, so it has no effect"),
        (entries, "") => tracing::info!("{origin}: {entries} entries"),
        (entries, formats) => tracing::info!("{origin}: {entries} entries, read as {formats}"),
    }
    for skipped in &report.skipped {
        if skipped.reason.is_fault() || report.entries == 0 {
            tracing::warn!("{origin}: skipped {skipped}");
        } else {
            tracing::info!("{origin}: skipped {skipped}");
        }
    }
}

/// Parses the rules that are written in the configuration itself, under `key`.
pub(crate) fn inline(file: &ConfigFile, key: &str, rules: &[String]) -> Result<List, ConfigError> {
    let numbered: Vec<_> = file.lines_of(key).zip(rules.iter().map(String::as_str)).collect();
    List::from_rules(&file.to_string(), &numbered).map_err(|index| {
        let forms = "expected \"a.example\", \"=a.example\", \"a-*.example\", \"/regex/\" or \".\"";
        file.invalid(&format!("{key}[{index}]"), forms)
    })
}

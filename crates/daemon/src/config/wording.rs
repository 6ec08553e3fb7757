//! Puts serde's error messages into the words of someone who writes TOML, and finds the key that a
//! near miss was meant to be.
//!
//! serde offers no list of a type's fields. They are read from the error for an unknown key.

use serde_json::{Value, json};
use serde_path_to_error::Segment;

pub(super) type SerdeError = serde_path_to_error::Error<serde_json::Error>;

/// Deserializes a document as the configuration's type, and returns the error if there is one.
pub(super) type Check<'a> = &'a dyn Fn(Value) -> Option<SerdeError>;

const UNKNOWN_FIELD: &str = "unknown field ";
/// The least share of its characters that a near miss has in common with the key, by edit distance.
const MIN_SIMILARITY: f64 = 0.65;
/// The most characters of a value that a message quotes.
const MAX_QUOTED: usize = 80;

/// Returns the path of the key at fault, and what is wrong with it.
pub(super) fn reword(
    error: &SerdeError,
    document: &Value,
    check: Check<'_>,
) -> (Vec<Segment>, String) {
    let path: Vec<_> = error.path().iter().cloned().collect();
    // serde reads a list as the fields of a section in their order, and then blames some item.
    for (depth, segment) in path.iter().enumerate() {
        let list = &path[..depth];
        if matches!(segment, Segment::Seq { .. })
            && let Some(keys) = keys_at(list, check)
        {
            return (list.into(), format!("{}, and found a list", expected_section(list, &keys)));
        }
    }
    let found = path.iter().fold(document, |value, segment| match segment {
        Segment::Seq { index } => &value[index],
        other => &value[other.to_string()],
    });
    let message = error.inner().to_string();
    let problem = if let Some(rest) = message.strip_prefix(UNKNOWN_FIELD) {
        match (meant_key(&path, found, check), rest.split_once(", expected")) {
            (Some(mut meant), Some((key, known))) => {
                // A dotted key at the end of a file is right, but has landed in the last section.
                if path.len() > 1 && meant.starts_with(&format!("{}.", key.trim_matches('`'))) {
                    meant += ", above the first section";
                }
                format!("{UNKNOWN_FIELD}{key} (did you mean {meant}?), expected{known}")
            }
            _ => message,
        }
    } else if let Some(key) = message.strip_prefix("missing field ") {
        format!("the key {key} is missing")
    } else if let Some(rest) = message.strip_prefix("unknown variant ") {
        format!("unknown value {rest}")
    } else {
        match expected(&message, &path, found, check) {
            Some(expected) => format!("{expected}, and found {}", describe(found)),
            None => message,
        }
    };
    (path, problem)
}

/// Writes a path as a key, such as `relays[1].url`.
pub(super) fn key_of(path: &[Segment]) -> String {
    let part = |segment: &Segment| match segment {
        Segment::Seq { index } => format!("[{index}]"),
        other => format!(".{other}"),
    };
    let key: String = path.iter().map(part).collect();
    key.strip_prefix('.').unwrap_or(&key).into()
}

/// Says what a key takes, or returns `None` if `message` is already one of our own.
fn expected(message: &str, path: &[Segment], found: &Value, check: Check<'_>) -> Option<String> {
    const SOCKET_ADDRESS: &str =
        r#"an address with its port, such as "127.0.0.1:53" or "[::1]:53""#;
    const IP_ADDRESS: &str = r#"an IP address, such as "192.0.2.1" or "2001:db8::1""#;
    let wanted = match message {
        "invalid socket address syntax" => "socket address",
        "invalid IP address syntax" => "IP address",
        _ if message.starts_with("invalid ") => message.rsplit_once(", expected ")?.1,
        _ => return None,
    };
    if let Some(keys) = keys_at(path, check).filter(|_| wanted.starts_with("struct ")) {
        return Some(expected_section(path, &keys));
    }
    let words = match wanted {
        "a sequence" => return Some(expected_list(path, found, check)),
        "socket address" => SOCKET_ADDRESS,
        "IP address" => IP_ADDRESS,
        "a map" => "a table such as { key = value }",
        "a boolean" => "true or false, without quotes",
        "a string" => "text in quotes",
        "path string" => "the path of a file or folder, in quotes",
        "string or map" => "one of its words, in quotes",
        "u8" => "a whole number from 0 to 255",
        "u16" => "a whole number from 0 to 65535",
        "u32" => "a whole number from 0 to 4294967295",
        "u64" | "usize" => "a whole number that is not negative",
        _ if wanted.starts_with("a nonzero ") => "a whole number of at least 1",
        _ => wanted,
    };
    Some(format!("expected {words}"))
}

fn expected_section(path: &[Segment], keys: &[String]) -> String {
    let form = match path.iter().any(|segment| matches!(segment, Segment::Seq { .. })) {
        true => "a table such as { key = value }".into(),
        false => format!("a section [{}]", key_of(path)),
    };
    format!("expected {form}, with keys from: {}", keys.join(", "))
}

fn expected_list(path: &[Segment], found: &Value, check: Check<'_>) -> String {
    let first_item = [path, &[Segment::Seq { index: 0 }]].concat();
    if keys_at(&first_item, check).is_some() {
        return format!(
            "expected a section [[{}]] for each entry, with two brackets",
            key_of(path)
        );
    }
    let is_about_item = |error: SerdeError| error.path().iter().count() > path.len();
    if found.is_object() {
        "expected a list in square brackets (a key with a dot in it needs quotes)".into()
    } else if check(nested(&first_item, found.clone())).is_some_and(is_about_item) {
        "expected a list in square brackets".into()
    } else {
        format!("expected a list in square brackets, such as [{}]", describe(found))
    }
}

fn describe(value: &Value) -> String {
    match value {
        Value::Array(_) => "a list".into(),
        Value::Object(_) => "a single section".into(),
        other => match other.to_string() {
            text if text.chars().count() > MAX_QUOTED => "a long text".into(),
            text => text,
        },
    }
}

/// Returns a document that holds nothing but `value`, at `path`.
fn nested(path: &[Segment], value: Value) -> Value {
    path.iter().rev().fold(value, |inner, segment| match segment {
        Segment::Seq { .. } => json!([inner]),
        other => json!({ other.to_string(): inner }),
    })
}

/// Returns the keys of the section at `path`, or `None` if no section with fixed keys is there.
fn keys_at(path: &[Segment], check: Check<'_>) -> Option<Vec<String>> {
    let error = check(nested(path, json!({ "?": 0 })))?;
    let message = error.inner().to_string();
    let known = message.strip_prefix(UNKNOWN_FIELD)?.strip_prefix("`?`")?;
    Some(known.split('`').skip(1).step_by(2).map(String::from).collect())
}

/// Returns the known key that the unknown one at `path`, whose value is `found`, was meant to be.
fn meant_key(path: &[Segment], found: &Value, check: Check<'_>) -> Option<String> {
    let (typed, section) = path.split_last()?;
    let typed = typed.to_string().to_lowercase().replace('-', "_");
    let similarity = |key: &String| strsim::normalized_damerau_levenshtein(&typed, key);
    let neighbours = keys_at(section, check).unwrap_or_default().into_iter();
    let closest = neighbours.max_by(|a, b| similarity(a).total_cmp(&similarity(b)));
    if let Some(key) = closest.filter(|key| similarity(key) >= MIN_SIMILARITY) {
        return Some(key_of(&[section, &[Segment::Map { key }]].concat()));
    }

    // The key may be in the wrong section, swapped with its section, or joined to it.
    let swapped = format!("{typed}.{}", key_of(section));
    let first_inner_key = found.as_object().and_then(|table| table.keys().next());
    let mut elsewhere = Vec::new();
    for name in keys_at(&[], check)? {
        let keys = keys_at(&[Segment::Map { key: name.clone() }], check);
        if keys.is_none() && name == typed {
            return Some(format!("{name}, above the first section"));
        }
        for key in keys.into_iter().flatten() {
            let full_key = format!("{name}.{key}");
            if full_key == swapped || full_key.replace('.', "_") == typed {
                return Some(full_key);
            }
            if key == typed || Some(&key) == first_inner_key {
                elsewhere.push(full_key);
            }
        }
    }
    (!elsewhere.is_empty()).then(|| elsewhere.join(" or "))
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use serde::Deserialize;

    use crate::ConfigFile;

    #[derive(Debug, Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Config {
        listen: Listen,
        relays: Vec<Listen>,
        state_dir: String,
    }

    #[derive(Debug, Default, Deserialize)]
    #[serde(default, deny_unknown_fields)]
    struct Listen {
        addresses: Vec<SocketAddr>,
        public: bool,
    }

    #[test]
    fn a_mistake_is_described_in_the_terms_of_toml() {
        for (text, expected) in [
            ("listen.addresses = '[::1]:53'", r#"square brackets, such as ["[::1]:53"]"#),
            ("listen.addresses = ['::1']", r#"addresses[0]: expected an address with its port"#),
            ("listen = ['[::1]:53']", "listen: expected a section [listen], with keys from: addr"),
            ("listen = '[::1]:53'", "listen: expected a section [listen]"),
            ("[relays]\npublic = true", "expected a section [[relays]] for each entry"),
            ("relays = ['a']", "relays[0]: expected a table such as { key = value }"),
            ("listen.public = 'yes'", r#"true or false, without quotes, and found "yes""#),
            ("listen.adresses = []", "(did you mean listen.addresses?)"),
            ("[listen]\nstate-dir = 'a'", "(did you mean state_dir, above the first section?)"),
            ("listen.addresses = '::1'", r#"a list in square brackets, and found "::1""#),
            ("[server]\npublic = true", "(did you mean listen.public?)"),
            ("listen.public_suffix = true", "unknown field `public_suffix`, expected"),
            ("[listen]\nlisten.public = true", "(did you mean listen.public, above the first"),
            ("listen_public = true", "(did you mean listen.public?)"),
            ("public = true", "(did you mean listen.public?)"),
            ("colour = true", "unknown field `colour`, expected"),
        ] {
            let error = ConfigFile::new("f.toml".as_ref(), text).parse::<Config>().unwrap_err();
            assert!(error.to_string().contains(expected), "{error}");
        }
    }
}

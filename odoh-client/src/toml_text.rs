//! Writes values for a generated configuration, so that any text stays one TOML string.

use serde_json::Value;

/// Writes a TOML string. JSON's escapes are valid TOML, which also forbids a bare DEL.
pub(crate) fn quoted(text: impl ToString) -> String {
    Value::from(text.to_string()).to_string().replace('\x7f', "\\u007f")
}

/// Writes a TOML array of strings.
pub(crate) fn list(items: impl IntoIterator<Item = impl ToString>) -> String {
    format!("[{}]", items.into_iter().map(quoted).collect::<Vec<_>>().join(", "))
}

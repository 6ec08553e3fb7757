//! Environment variables that override configuration keys, such as `ODOH__CACHE__SIZE=64MiB` or
//! `ODOH__RELAYS__0__URL=…`.

use toml::{Table, Value};

/// The prefix has two underscores because Kubernetes sets variables such as `ODOH_TARGET_PORT` for
/// a Service named `odoh-target`, and those must not be taken for keys.
const PREFIX: &str = "ODOH__";
const SEPARATOR: &str = "__";

#[derive(Clone, Default)]
pub(super) struct Overrides(Vec<Override>);

#[derive(Clone)]
struct Override {
    variable: String,
    path: Vec<Step>,
    value: Value,
}

/// One part of a key: an index into an array, or a key of a table.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Step {
    Index(usize),
    Key(String),
}

fn steps<'a>(parts: impl Iterator<Item = &'a str>) -> Vec<Step> {
    let step =
        |part: &str| part.parse().map_or_else(|_| Step::Key(part.to_lowercase()), Step::Index);
    parts.filter(|part| !part.is_empty()).map(step).collect()
}

impl Overrides {
    pub(super) fn from_variables(variables: impl IntoIterator<Item = (String, String)>) -> Self {
        let read = |(variable, text): (String, String)| {
            let path = steps(variable.strip_prefix(PREFIX)?.split(SEPARATOR));
            // Anything that does not parse as a TOML value is a string, so strings need no quotes.
            let value = text.trim().parse().unwrap_or_else(|_| Value::String(text.trim().into()));
            Some(Override { variable, path, value })
        };
        let mut all: Vec<_> = variables.into_iter().filter_map(read).collect();
        // Sorting applies a whole table before single keys in it, and array items in order.
        all.sort_by(|a, b| a.path.cmp(&b.path));
        Self(all)
    }

    /// Overrides `state_dir`, whatever the file and the variables say.
    pub(super) fn set_state_dir(&mut self, folder: String) {
        let variable = format!("{PREFIX}STATE_DIR");
        let path = vec![Step::Key("state_dir".into())];
        self.0.push(Override { variable, path, value: Value::String(folder) });
    }

    /// Sets each overridden key in `document`. An error holds the key and its problem.
    pub(super) fn apply_to(&self, mut document: Value) -> Result<Value, (String, &'static str)> {
        for Override { variable, path, value } in &self.0 {
            let key = || variable[PREFIX.len()..].replace(SEPARATOR, ".").to_lowercase();
            let slot = path.iter().try_fold(&mut document, get_or_insert);
            *slot.map_err(|problem| (key(), problem))? = value.clone();
        }
        Ok(document)
    }

    /// Returns the variable to blame for a key such as `relays[0].url`: the most specific one that
    /// sets the key or a table around it, or else one that sets something inside it.
    pub(super) fn variable_for(&self, key: &str) -> Option<&str> {
        let key = steps(key.split(['.', '[', ']']));
        let enclosing = self.0.iter().rfind(|entry| key.starts_with(&entry.path));
        let nested = self.0.iter().find(|entry| entry.path.starts_with(&key));
        enclosing.or(nested).map(|entry| &*entry.variable)
    }
}

/// Returns the child of `value` that `step` names. A missing child is created as an empty table.
fn get_or_insert<'a>(value: &'a mut Value, step: &Step) -> Result<&'a mut Value, &'static str> {
    let blank = || Value::Table(Table::new());
    // A value that was just created turns out to be an array if the next step is an index.
    if matches!(step, Step::Index(_)) && *value == blank() {
        *value = Value::Array(Vec::new());
    }
    match (value, step) {
        (Value::Table(table), Step::Key(key)) => Ok(table.entry(key).or_insert_with(blank)),
        (Value::Array(items), &Step::Index(index)) => {
            if index == items.len() {
                items.push(blank());
            }
            items.get_mut(index).ok_or("expected items to be numbered from 0, without gaps")
        }
        (Value::Array(_), Step::Key(_)) => Err("expected the number of an item, as this is a list"),
        _ => Err("this key has no such part"),
    }
}

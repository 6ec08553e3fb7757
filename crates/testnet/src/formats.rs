//! Checks sample state files and documented defaults against the types that read them.

use std::fmt::Debug;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

const CONFIGURATION: &str = include_str!("../../../docs/configuration.md");

/// Parses a sample state file, and asserts that saving it again would lose or change nothing.
pub fn opens_whole<T: Serialize + DeserializeOwned>(sample: &str) -> T {
    let mut stored: Value = serde_json::from_str(sample).expect("JSON");
    stored.as_object_mut().and_then(|fields| fields.remove("version")).expect("a version");
    let content = T::deserialize(&stored).expect("a sample that opens");
    assert_eq!(serde_json::to_value(&content).expect("JSON"), stored);
    content
}

/// Parses a configuration section, such as `cache`, from the default values that the tables in
/// `docs/configuration.md` give for its keys.
pub fn documented<T: DeserializeOwned>(section: &str) -> T {
    let start = format!("| `{section}.");
    let setting = |row: &str| {
        let cells: Vec<_> = row.strip_prefix(&start)?.split(" | ").collect();
        let value = cells.get(2)?.strip_prefix('`')?.strip_suffix('`')?;
        // The keys of an array's entries are checked as a section of their own.
        let key = cells[0].strip_suffix('`').filter(|key| !key.contains("[]"))?;
        Some(format!("{key} = {value}\n"))
    };
    let text: String = CONFIGURATION.lines().filter_map(setting).collect();
    assert!(!text.is_empty(), "{section} has no documented default");
    toml::from_str(&text).expect("defaults that can be read")
}

/// Asserts that the documented defaults of a configuration section equal `T::default()`.
pub fn assert_documented_defaults<T: Debug + Default + DeserializeOwned>(section: &str) {
    assert_eq!(format!("{:#?}", documented::<T>(section)), format!("{:#?}", T::default()));
}

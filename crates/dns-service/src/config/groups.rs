//! The entries of `[[filter.groups]]`: devices that have block lists and allow lists of their own.

use odoh_daemon::{ConfigError, ConfigFile};
use odoh_formats::Network;
use serde::Deserialize;

use super::list_source::{ListSource, ListSources};
use crate::lists::selection::DeviceGroup;

/// The most groups. Each query looks through their networks, and a household has a few.
const MAX_GROUPS: usize = 64;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct GroupSection {
    name: String,
    devices: Vec<Network>,
    block: Vec<ListSource>,
    allow: Vec<ListSource>,
    block_rules: Vec<String>,
    allow_rules: Vec<String>,
    /// Whether the lists of `[filter]` itself apply too.
    inherit: bool,
}

impl Default for GroupSection {
    fn default() -> Self {
        Self {
            name: String::new(),
            devices: Vec::new(),
            block: Vec::new(),
            allow: Vec::new(),
            block_rules: Vec::new(),
            allow_rules: Vec::new(),
            inherit: true,
        }
    }
}

impl GroupSection {
    pub(super) fn sources(&self) -> ListSources<'_> {
        let Self { block, allow, block_rules, allow_rules, .. } = self;
        ListSources { block, allow, block_rules, allow_rules }
    }
}

/// Checks the groups, and reads the lists of theirs that are files.
pub(super) fn load(
    file: &ConfigFile,
    sections: &[GroupSection],
) -> Result<Vec<DeviceGroup>, ConfigError> {
    if sections.len() > MAX_GROUPS {
        return Err(file.invalid("filter.groups", format!("expected {MAX_GROUPS} at most")));
    }
    let mut groups: Vec<DeviceGroup> = Vec::new();
    for (index, section) in sections.iter().enumerate() {
        let key = format!("filter.groups[{index}]");
        let name = section.name.trim();
        if name.is_empty() || groups.iter().any(|other| other.name == name) {
            let problem = r#"expected a name that no other group has, such as "children""#;
            return Err(file.invalid(&format!("{key}.name"), problem));
        }
        if section.devices.is_empty() {
            let problem = r#"expected addresses or networks, such as ["192.168.1.20"]"#;
            return Err(file.invalid(&format!("{key}.devices"), problem));
        }
        for (position, network) in section.devices.iter().enumerate() {
            let has_it =
                |other: &&DeviceGroup| other.devices.iter().any(|it| it.is_same_as(network));
            if let Some(other) = groups.iter().find(has_it) {
                let problem = format!("it is already in the group {:?}", other.name);
                return Err(file.invalid(&format!("{key}.devices[{position}]"), problem));
            }
        }
        groups.push(DeviceGroup {
            name: name.into(),
            devices: section.devices.clone(),
            lists: section.sources().load(file, &key)?,
            inherits: section.inherit,
        });
    }
    Ok(groups)
}

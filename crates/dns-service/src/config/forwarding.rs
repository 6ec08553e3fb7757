//! The `[[routes]]` entries, which are forwarding rules, and the `[network]` section.

use std::net::SocketAddr;
use std::path::PathBuf;

use odoh_daemon::{ConfigError, ConfigFile};
use odoh_formats::Period;
use odoh_policy::{ListOptions, NameList};
use odoh_resolver::limits::QUESTION_TIME;
use serde::Deserialize;

use crate::forward::{ForwardingRule, NetworkResolvers, Server, ServerGroup, SubnetPolicy};
use crate::lists::file as list_file;

/// An entry of `[[routes]]`: a forwarding rule, which sends some names to other resolvers.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ForwardingRuleSection {
    names: Vec<String>,
    /// Files of further names. URLs are refused: whoever publishes a list must not decide where
    /// names are sent.
    lists: Vec<PathBuf>,
    upstreams: Vec<Server>,
    timeout: Period,
    validate: bool,
    client_subnet: SubnetPolicy,
}

impl Default for ForwardingRuleSection {
    fn default() -> Self {
        Self {
            names: Vec::new(),
            lists: Vec::new(),
            upstreams: Vec::new(),
            timeout: Period(ServerGroup::DEFAULT_TIMEOUT),
            validate: true,
            client_subnet: SubnetPolicy::default(),
        }
    }
}

/// A forwarding rule with the names that it matches.
pub(crate) struct LoadedRule {
    pub(crate) names: NameList,
    pub(crate) rule: ForwardingRule,
    /// Text that changes with the content of the rule's files of names.
    pub(crate) file_checksums: String,
}

impl ForwardingRuleSection {
    /// Checks the entry and reads its files of names. Errors are reported under `key`.
    pub(crate) fn load(
        &self,
        file: &ConfigFile,
        key: &str,
        network: &NetworkResolvers,
    ) -> Result<LoadedRule, ConfigError> {
        let invalid =
            |part: &str, problem: &str| Err(file.invalid(&format!("{key}.{part}"), problem));
        if self.names.is_empty() && self.lists.is_empty() {
            return invalid("names", "expected a name, or \".\" for all");
        }
        if self.upstreams.is_empty() {
            return invalid("upstreams", "expected a resolver");
        }
        if self.upstreams.iter().filter_map(Server::address).any(|address| network.is_own(address))
        {
            return invalid("upstreams", "expected another resolver than this daemon itself");
        }
        if self.timeout.0.is_zero() || self.timeout.0 > QUESTION_TIME {
            return invalid("timeout", &format!("expected a time of up to {QUESTION_TIME:?}"));
        }
        let mut names = NameList::default();
        let mut file_checksums = String::new();
        names.push(list_file::inline(file, &format!("{key}.names"), &self.names)?.into());
        for (index, path) in self.lists.iter().enumerate() {
            if path.to_string_lossy().contains("://") {
                return invalid(
                    "lists",
                    "expected a file, so that no one else decides where names go",
                );
            }
            let (list, checksum) = list_file::load(
                file,
                &format!("{key}.lists[{index}]"),
                path,
                ListOptions::default(),
            )?;
            names.push(list.into());
            file_checksums += &checksum.to_string();
        }
        let inline = self
            .names
            .iter()
            .map(|name| if name.trim() == "." { "every name".into() } else { name.clone() });
        let files = self.lists.iter().map(|path| format!("the names in {}", path.display()));
        let rule = ForwardingRule {
            names: inline.chain(files).collect::<Vec<_>>().join(", "),
            group: ServerGroup::new(self.upstreams.clone(), self.timeout.0),
            validates: self.validate,
            subnets: self.client_subnet,
        };
        Ok(LoadedRule { names, rule, file_checksums })
    }
}

/// The `[network]` section: how the resolvers that DHCP or a VPN supplies are found.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NetworkSection {
    /// The files that list the network's resolvers, in place of the system's usual files.
    resolver_files: Option<Vec<PathBuf>>,
}

impl NetworkSection {
    /// Returns the reader of the network's resolvers. It leaves out `own`, the addresses on which
    /// this daemon serves plain DNS.
    pub fn load(&self, file: &ConfigFile, own: Vec<SocketAddr>) -> NetworkResolvers {
        let locate = |paths: &Vec<PathBuf>| paths.iter().map(|path| file.locate(path)).collect();
        NetworkResolvers::new(self.resolver_files.as_ref().map(locate), own)
    }
}

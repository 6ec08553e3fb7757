//! Published block lists that a configuration can name in one word.

/// Where HaGeZi's lists are published: the repository, and then the mirrors that it names.
const HAGEZI_FOLDERS: &[&str] = &[
    "https://raw.githubusercontent.com/hagezi/dns-blocklists/main/adblock/",
    "https://gitlab.com/hagezi/mirror/-/raw/main/dns-blocklists/adblock/",
    "https://codeberg.org/hagezi/mirror2/raw/branch/main/dns-blocklists/adblock/",
];

const ADGUARD_URLS: &[&str] = &[
    "https://adguardteam.github.io/AdGuardSDNSFilter/Filters/filter.txt",
    "https://filters.adtidy.org/dns/filter_1.txt",
];

/// Each list's name, the starts of its URLs, and the end that they share. A saved copy is found by
/// the first URL, so changing that one makes users download the list again.
const LISTS: [(&str, &[&str], &str); 12] = [
    ("adguard", ADGUARD_URLS, ""),
    ("hagezi", HAGEZI_FOLDERS, "multi.txt"),
    ("hagezi-light", HAGEZI_FOLDERS, "light.txt"),
    ("hagezi-pro", HAGEZI_FOLDERS, "pro.txt"),
    ("hagezi-pro-plus", HAGEZI_FOLDERS, "pro.plus.txt"),
    ("hagezi-ultimate", HAGEZI_FOLDERS, "ultimate.txt"),
    ("hagezi-tif", HAGEZI_FOLDERS, "tif.txt"),
    ("hagezi-tif-medium", HAGEZI_FOLDERS, "tif.medium.txt"),
    ("hagezi-tif-mini", HAGEZI_FOLDERS, "tif.mini.txt"),
    ("oisd", &["https://big.oisd.nl/"], ""),
    ("oisd-small", &["https://small.oisd.nl/"], ""),
    ("stevenblack", &["https://raw.githubusercontent.com/StevenBlack/hosts/master/hosts"], ""),
];

/// Returns the URL of the list with this name, and then those of its mirrors.
pub(crate) fn urls(name: &str) -> Option<Vec<String>> {
    let (_, starts, end) = LISTS.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name))?;
    Some(starts.iter().map(|start| format!("{start}{end}")).collect())
}

/// Returns the name that `text` is, but for one slip of the fingers.
pub(crate) fn near_miss(text: &str) -> Option<&'static str> {
    LISTS.iter().map(|(name, ..)| *name).find(|name| strsim::damerau_levenshtein(name, text) == 1)
}

/// Returns all the names, separated by commas.
pub(crate) fn names() -> String {
    LISTS.map(|(name, ..)| name).join(", ")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_name_has_valid_urls() {
        for url in names().split(", ").flat_map(|name| urls(name).unwrap()) {
            assert!(url.parse::<odoh_transport::Url>().is_ok(), "{url}");
        }
    }
}

//! Converts the validated zones to and from their [saved](crate::saved) form.

use std::sync::Arc;

use super::Validator;
use super::chain::ZoneStatus;
use super::signature::ZoneKeys;
use crate::saved::{Expiring, SavedKey, SavedZone};

impl Validator {
    /// Returns the secure and insecure zones. A TTL here already ends with the zone's signatures.
    pub(crate) fn saved_zones(&self) -> impl Iterator<Item = Expiring<SavedZone>> {
        self.chain.cached_zones().filter_map(|(zone, status, ttl)| {
            let value = match status {
                ZoneStatus::Secure(keys) => {
                    SavedZone::Secure { zone, keys: keys.data().cloned().map(SavedKey).collect() }
                }
                ZoneStatus::Insecure(unsupported) => SavedZone::Insecure { zone, unsupported },
                ZoneStatus::Bogus(_) => return None,
            };
            Some(Expiring { ttl, value })
        })
    }

    pub(crate) fn restore_zone(&self, Expiring { ttl, value }: Expiring<SavedZone>) {
        match value {
            SavedZone::Secure { zone, keys } => {
                let keys = ZoneKeys::new(&zone, keys.iter().map(|SavedKey(data)| data));
                self.anchors().schedule_refresh(&zone);
                self.chain.restore(zone, ZoneStatus::Secure(Arc::new(keys)), ttl);
            }
            SavedZone::Insecure { zone, unsupported } => {
                self.chain.restore(zone, ZoneStatus::Insecure(unsupported), ttl);
            }
        }
    }
}

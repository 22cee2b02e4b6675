//! Parts for a protocol's configuration, which arrives as the JSON of `$(@.JSON)`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Deserializer};

/// An `interface` block that has nothing but `vif` blocks.
#[derive(Clone, Debug, Deserialize)]
pub struct InterfaceBlock<T> {
    #[serde(default = "BTreeMap::new")]
    pub vif: BTreeMap<String, T>,
}

/// Each `vif` block, with the name of its interface.
pub fn vifs<T>(blocks: BTreeMap<String, InterfaceBlock<T>>) -> impl Iterator<Item = (String, T)> {
    let vifs_of = |(name, block): (String, InterfaceBlock<T>)| {
        block.vif.into_values().map(move |vif| (name.clone(), vif))
    };
    blocks.into_iter().flat_map(vifs_of)
}

/// A block that means something by being there, unless it has `disable`.
#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Switch {
    #[serde(default)]
    pub disable: bool,
}

impl Switch {
    pub fn is_on(block: Option<Self>) -> bool {
        block.is_some_and(|block| !block.disable)
    }
}

/// Reads a number of seconds, for `#[serde(deserialize_with)]`.
pub fn seconds<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    u32::deserialize(input).map(|seconds| Duration::from_secs(seconds.into()))
}

/// Reads a number of milliseconds, for `#[serde(deserialize_with)]`.
pub fn milliseconds<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    u32::deserialize(input).map(|milliseconds| Duration::from_millis(milliseconds.into()))
}

/// Reads the keys of instances that have nothing in them, for `#[serde(deserialize_with)]`.
pub fn keys<'de, D: Deserializer<'de>, K: Deserialize<'de> + Ord>(
    input: D,
) -> Result<Vec<K>, D::Error> {
    Ok(BTreeMap::<K, serde_json::Value>::deserialize(input)?.into_keys().collect())
}

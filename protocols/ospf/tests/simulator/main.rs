//! OSPF in the simulator. Each test runs for both versions.

#![cfg(test)]

/// Makes a test for each version of functions that are generic over it.
macro_rules! for_both_versions {
    ($($name:ident),* $(,)?) => {
        mod version_2 { $(#[test] fn $name() { super::$name::<false>(); })* }
        mod version_3 { $(#[test] fn $name() { super::$name::<true>(); })* }
    };
}

mod adjacency;
mod areas;
mod lifetime;
mod network;
mod random;

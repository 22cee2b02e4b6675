//! Policies as the configuration gives them, before anything is checked.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use xrl::{Error, ErrorCode, Router};
use xrl_interfaces::policy_query_v0_1 as query;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Definitions {
    pub statements: BTreeMap<String, Statement>,
    pub lists: BTreeMap<ListKind, BTreeMap<String, List>>,
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub struct Statement {
    pub terms: Vec<(String, Term)>,
    /// What stands in the statement's own `then`.
    pub last: Term,
}

/// For each block, its clauses by field.
pub type Term = BTreeMap<Block, BTreeMap<String, Clause>>;

#[derive(Clone, Debug, Hash, Serialize, Deserialize)]
pub struct Clause {
    pub operator: String,
    pub value: String,
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub struct List {
    /// Communities or regular expressions, with commas between them.
    pub elements: String,
    /// Prefixes, each with its modifier.
    pub networks: BTreeMap<String, String>,
}

/// An enum whose variants are keywords of the configuration.
macro_rules! keywords {
    ($name:ident { $($variant:ident $word:literal),* }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        pub enum $name {
            $(#[serde(rename = $word)] $variant),*
        }

        impl FromStr for $name {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self, Error> {
                match text {
                    $($word => Ok(Self::$variant),)*
                    _ => Err(Error::bad_args(format_args!("{text:.80} is none of {:?}", [$($word),*]))),
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(match self { $(Self::$variant => $word),* })
            }
        }
    };
}

keywords!(Block { From "from", To "to", Then "then" });
keywords!(ListKind {
    Network4 "network4-list", Network6 "network6-list", Community "community-list", AsPath "as-path-list"
});

impl Definitions {
    /// Asks the policy process. Without one there are no policies.
    pub async fn fetch(router: &Router) -> Result<Self, Error> {
        match query::Client::new(router, "policy").get_definitions().await {
            Err(Error { code: ErrorCode::ResolveFailed, .. }) => Ok(Self::default()),
            text => serde_json::from_str(&text?).map_err(Error::failed),
        }
    }

    pub fn to_json(&self) -> Result<String, Error> {
        serde_json::to_string(self).map_err(Error::failed)
    }
}

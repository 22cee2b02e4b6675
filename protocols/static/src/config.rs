//! What a commit puts into effect. The routes are not part of it: as in XORP, each call that
//! changes one takes effect at once.

use policy_eval::{Compiler, Filter};
use xrl::Error;

pub(crate) struct Config {
    /// The names of the import policies, separated by commas.
    pub import_names: String,
    pub import: Filter,
}

impl Config {
    pub(crate) fn new(import_names: &str, policies: &mut Compiler<'_>) -> Result<Self, Error> {
        let import = policies.filter(import_names);
        let import = import.map_err(|error| Error::failed(format_args!("import: {error}")))?;
        Ok(Self { import_names: import_names.to_owned(), import })
    }
}

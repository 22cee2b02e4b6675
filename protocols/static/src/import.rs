//! `static_policy/0.1`.

use policy_eval::{Compiler, Definitions};
use xrl::{Error, Reply};
use xrl_interfaces::static_policy_v0_1 as policy;

use crate::Service;

/// The names of the import policies.
#[derive(Default)]
pub(crate) struct Import {
    wanted: String,
    applied: String,
}

impl Import {
    /// Until it is, no route may leave, since the new policy might reject it.
    pub(crate) fn is_current(&self) -> bool {
        self.wanted == self.applied
    }
}

impl policy::Handler for Service {
    fn set_import(&mut self, policies: &str) -> Reply<()> {
        policies.clone_into(&mut self.import.wanted);
        Ok(())
    }

    fn apply(&mut self) -> Reply<()> {
        let (router, names) = (self.router.clone(), self.import.wanted.clone());
        let is_needed = !names.is_empty();
        let fetch = async move {
            if is_needed { Definitions::fetch(&router).await } else { Ok(Definitions::default()) }
        };
        self.tasks.reply_after(fetch, |service, definitions| {
            let filter = Compiler::new(&definitions?).filter(&names);
            let filter = filter.map_err(|flaw| Error::failed(format_args!("import: {flaw}")))?;
            service.v4.set_filter(&filter);
            service.v6.set_filter(&filter);
            service.import.applied = names;
            Ok(())
        })
    }
}

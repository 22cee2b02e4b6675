//! `kernel_routes/0.1`: which of the kernel's routes are learned.

use xrl::{Error, Reply};
use xrl_interfaces::kernel_routes_v0_1;

use crate::fib::{Fib, LearningFilter};
use crate::kernel::TableId;
use crate::kernel::reader::KernelReader;

pub(crate) struct KernelRoutes<'a> {
    pub requested: &'a mut LearningFilter,
    pub fib: &'a mut Fib,
    pub reader: &'a mut KernelReader,
}

impl kernel_routes_v0_1::Handler for KernelRoutes<'_> {
    fn enable(&mut self, enabled: bool) -> Reply<()> {
        *self.requested = LearningFilter { enabled, ..LearningFilter::default() };
        Ok(())
    }

    fn set_table(&mut self, table: u32, wanted: bool) -> Reply<()> {
        self.requested.tables.remove(&TableId(table));
        self.requested.tables.extend(wanted.then_some(TableId(table)));
        Ok(())
    }

    fn set_protocol(&mut self, name: &str, wanted: bool) -> Reply<()> {
        if wanted {
            return Ok(self.requested.add_protocol(name).map_err(Error::failed)?);
        }
        self.requested.protocols.remove(name);
        Ok(())
    }

    fn apply(&mut self) -> Reply<()> {
        if self.fib.set_learning(self.requested) {
            self.reader.request_resync();
        }
        Ok(())
    }
}

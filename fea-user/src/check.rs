//! `--check`: validating the FEA's calls of a boot, without any effect and without privileges.

use xrl::process::check::Checker;
use xrl::{Call, Error, Value, Xrl};
use xrl_interfaces::{fea_links_v0_1, ifmgr_v0_1, targets};

use crate::cache::KernelCache;
use crate::fib::LearningFilter;
use crate::firewall::check::RuleChecker;
use crate::handlers::ifmgr::Ifmgr;
use crate::handlers::links::LinkHandler;
use crate::handlers::sflow;
use crate::interfaces::Interfaces;
use crate::interfaces::config::check_name;
use crate::kernel::socket::Socket;
use crate::kernel::worker::Worker;
use crate::sampling::sflow::SflowSettings;

pub(crate) async fn check(checker: &mut Checker) -> anyhow::Result<()> {
    let mut interfaces = InterfaceChecker::new(checker)?;
    let (mut rules, mut sflow) = (RuleChecker::default(), SflowSettings::default());
    while let Some(xrl) = checker.next_xrl()? {
        let text = |name| xrl.args.text(name).map_err(Error::failed);
        match (xrl.method.as_str(), xrl.args.get("port")) {
            ("kernel_routes/0.1/set_protocol", _) => {
                LearningFilter::default().add_protocol(text("protocol")?).map_err(Error::failed)?;
            }
            ("sflow/0.1/set_agent_address", _) => drop(sflow::unicast_address(text("address")?)?),
            ("sflow/0.1/set_collector", Some(&Value::U32(port))) => {
                sflow::set_collector(&mut sflow, text("address")?, port)?;
            }
            ("sflow/0.1/set_interface" | "xdp/0.1/set_interface_mode", _) => {
                check_name(text("ifname")?)?;
            }
            (method, _) if method.starts_with("fea_firewall/") => rules.check(&xrl)?,
            _ => interfaces.check(checker, xrl).await?,
        }
    }
    Ok(())
}

/// The real handlers of the interfaces' configuration, on a transaction that is never committed.
struct InterfaceChecker {
    interfaces: Interfaces,
    tid: u32,
    cache: KernelCache,
    worker: Worker<Socket>,
}

impl InterfaceChecker {
    fn new(checker: &Checker) -> anyhow::Result<Self> {
        let mut interfaces = Interfaces::new(checker.router.clone())?;
        let tid = interfaces.start_transaction()?;
        let worker = Worker::spawn("check", Socket::route()?)?;
        Ok(Self { interfaces, tid, cache: KernelCache::default(), worker })
    }

    async fn check(&mut self, checker: &mut Checker, mut xrl: Xrl) -> Result<(), Error> {
        let is_ours = ["ifmgr/", "fea_links/"].iter().any(|start| xrl.method.starts_with(start));
        let tid = xrl.args.0.iter_mut().find(|atom| atom.name == "tid");
        let Some(tid) = tid.filter(|_| is_ours) else { return Ok(()) };
        tid.value = Value::U32(self.tid);

        if xrl.method == "ifmgr/0.1/commit_transaction" {
            return self.interfaces.draft(self.tid)?.check();
        }
        checker.call(&xrl, |calls| calls.serve(|call| self.dispatch(call))).await?;
        if xrl.method == "ifmgr/0.1/create_interface"
            && check_name(xrl.args.text("ifname").map_err(Error::failed)?).is_err()
        {
            checker.warn("no Linux device can have this name, so its settings have no effect");
        }
        Ok(())
    }

    fn dispatch(&mut self, call: Call<'_>) {
        let Self { interfaces, cache, worker, .. } = self;
        if targets::fea::SPEC.interfaces[call.interface].first() == ifmgr_v0_1::METHODS.first() {
            ifmgr_v0_1::dispatch(&mut Ifmgr { interfaces, dataplane: None, cache }, call);
        } else {
            let mut handler =
                LinkHandler { interfaces, links: cache.links(), fast_path: None, worker };
            fea_links_v0_1::dispatch(&mut handler, call);
        }
    }
}

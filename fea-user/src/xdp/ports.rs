//! The ports that the program is attached to.

use std::collections::BTreeMap;
use std::path::PathBuf;

use fea_ebpf::interface::Flags;

use super::Attachment;
use super::interfaces::InterfaceTable;
use super::link::XdpLink;
use super::pins::{self, Pins};
use super::program::{Program, Variant};
use crate::kernel::IfIndex;

struct Port {
    link: XdpLink,
    attachment: Attachment,
    variant: Variant,
    pin: Option<PathBuf>,
}

impl Port {
    fn detach(self) {
        self.pin.inspect(|path| pins::remove_link(path));
    }
}

#[derive(Default)]
pub(crate) struct Ports(BTreeMap<IfIndex, Port>);

impl Ports {
    /// Puts `program` behind each pinned link whose port still exists.
    pub(super) fn take_over(
        &mut self,
        program: &mut Program,
        interfaces: &InterfaceTable,
        pins: &Pins,
    ) {
        for (path, index, attachment) in pins.links() {
            let is_bound = interfaces
                .get(index)
                .is_some_and(|port| port.flags.contains(Flags::TAGS_IN_METADATA));
            let variant = if is_bound { Variant::Bound } else { Variant::Shared };
            let mut update = || {
                let link = XdpLink::from_pin(&path)?;
                program.with_variant(variant, index, |program| link.update(program))?;
                anyhow::Ok(link)
            };
            match update() {
                Ok(link) => {
                    self.0.insert(index, Port { link, attachment, variant, pin: Some(path) });
                }
                Err(_) => pins::remove_link(&path),
            }
        }
    }

    /// Pins the links that are not yet.
    pub(super) fn pin(&mut self, pins: &Pins) -> anyhow::Result<()> {
        for (&index, port) in self.0.iter_mut().filter(|(_, port)| port.pin.is_none()) {
            let path = pins.link_path(index, port.attachment);
            port.link.pin(&path)?;
            port.pin = Some(path);
        }
        Ok(())
    }

    pub(super) fn forget_pins(&mut self) {
        self.0.values_mut().for_each(|port| port.pin = None);
    }

    pub(crate) fn attachment(&self, index: IfIndex) -> Option<Attachment> {
        self.0.get(&index).map(|port| port.attachment)
    }

    /// Has a port run this variant. If it has the program already, it keeps its attachment.
    pub(crate) fn attach(
        &mut self,
        program: &mut Program,
        index: IfIndex,
        attachment: Attachment,
        variant: Variant,
    ) -> anyhow::Result<()> {
        match self.0.get_mut(&index) {
            Some(port) if port.variant == variant => {}
            Some(port) => {
                program.with_variant(variant, index, |program| port.link.update(program))?;
                port.variant = variant;
            }
            None => {
                let create = |program: std::os::fd::BorrowedFd<'_>| {
                    XdpLink::create(program, index, attachment)
                };
                let link = program.with_variant(variant, index, create)?;
                self.0.insert(index, Port { link, attachment, variant, pin: None });
            }
        }
        Ok(())
    }

    pub(super) fn detach(&mut self, index: IfIndex) {
        if let Some(port) = self.0.remove(&index) {
            port.detach();
        }
    }

    /// Takes the program off every port that is not `kept`.
    pub(crate) fn retain(&mut self, kept: impl Fn(IfIndex) -> bool) {
        self.0.extract_if(.., |&index, _| !kept(index)).for_each(|(_, port)| port.detach());
    }
}

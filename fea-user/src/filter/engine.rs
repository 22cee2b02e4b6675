//! The thread that follows nftables, compiles the filters and gives them to XDP. Its calls block.

use std::collections::BTreeSet;

use super::chains::Placements;
use super::counters::Counters;
use super::image::{Image, Outlines};
use super::listing::Row;
use super::section::{Action, Entry, Section};
use super::{Demands, Inputs, Status, path};
use crate::kernel::nftables::Ruleset;
use crate::kernel::nftables::mirror::{Change, Mirror};
use crate::kernel::{ByVersion, Version};
use crate::xdp::filter::FilterMaps;

static NO_RULES: Ruleset = Ruleset { tables: Vec::new() };

/// The filters as the program is to run them.
#[derive(Default)]
pub(super) struct Compiled {
    pub sections: ByVersion<Section>,
    pub placements: Placements,
    pub image: Image,
    pub demands: Demands,
    outlines: Outlines,
}

impl Compiled {
    /// The trees of the named sets are taken from `earlier`, as far as it has them.
    pub(super) fn new(
        ruleset: &Ruleset,
        inputs: &Inputs,
        counters: &mut Counters,
        earlier: Image,
    ) -> anyhow::Result<Self> {
        let mut compiled = Self { outlines: Outlines::of(ruleset), ..Self::default() };
        for version in Version::BOTH {
            let mut section = path::compile(ruleset, inputs, version, &mut compiled.placements)?;
            compiled.demands.filters[version] = !section.0.is_empty();
            compiled.demands.needs_reverse_path |= path::needs_reverse_path(&section);
            // The interfaces' flags follow a moment after the rules.
            section.push(Entry::new(Vec::new(), Action::Accept, ""));
            compiled.sections[version] = section;
        }

        let entries = compiled.sections.0.iter().flat_map(|section| &section.0);
        counters.assign(&entries.filter_map(|entry| entry.counter).collect::<BTreeSet<_>>())?;
        compiled.image = Image::new(&compiled.sections, counters.numbers())?;
        compiled.image.reuse_sets(earlier);
        compiled.image.update_sets(ruleset)?;
        Ok(compiled)
    }
}

pub(crate) struct Engine {
    pub(super) mirror: Option<Mirror>,
    pub(super) inputs: Inputs,
    /// The rules, or why XDP cannot have them.
    pub(super) compiled: Result<Compiled, String>,
    pub(super) counters: Counters,
    /// What `show firewall` is being given page by page.
    pub(super) listing: Vec<Row>,
    /// The last reading of nftables has failed.
    is_unread: bool,
    needs_install: bool,
    /// The program's map holds rules.
    has_installed: bool,
}

impl Engine {
    pub(super) fn new(mirror: Option<Mirror>) -> Self {
        Self {
            mirror,
            inputs: Inputs::default(),
            compiled: Ok(Compiled::default()),
            counters: Counters::default(),
            listing: Vec::new(),
            is_unread: false,
            needs_install: false,
            has_installed: false,
        }
    }

    /// Catches up with the kernel and with `inputs`. `maps` are those of a new program.
    pub(super) fn update(&mut self, inputs: Inputs, maps: Option<FilterMaps>) -> Status {
        if let Some(maps) = maps {
            self.counters.move_to(maps);
            (self.needs_install, self.has_installed) = (true, false);
        }
        let earlier = std::mem::replace(&mut self.compiled, Err(String::new()));
        self.compiled = self.compile(inputs, earlier.ok()).map_err(|error| format!("{error:#}"));

        let tables = self.mirror.iter().flat_map(|mirror| &mirror.ruleset().tables);
        Status {
            demands: match &self.compiled {
                Ok(compiled) => compiled.demands.clone(),
                Err(reason) => Demands { obstacle: Some(reason.clone()), ..Demands::default() },
            },
            has_rules: tables.clone().next().is_some()
                || self.inputs.policy_rules != ByVersion::default(),
            needs_polling: self.is_unread || tables.clone().any(|table| table.is_owned),
        }
    }

    fn compile(&mut self, inputs: Inputs, earlier: Option<Compiled>) -> anyhow::Result<Compiled> {
        let has_new_inputs = inputs != self.inputs;
        if let Some(mirror) =
            self.mirror.as_mut().filter(|_| inputs.interfaces != self.inputs.interfaces)
        {
            mirror.request_listing();
        }
        self.inputs = inputs;

        let change = self.mirror.as_mut().map_or(Ok(Change::Nothing), Mirror::update);
        self.is_unread = change.is_err();
        let (ruleset, change) = match &self.mirror {
            Some(mirror) if !self.inputs.bypasses_netfilter => (mirror.ruleset(), change?),
            _ => (&NO_RULES, Change::Nothing),
        };

        let keeps_rules = |earlier: &Compiled| {
            !has_new_inputs
                && change < Change::Structure
                && earlier.outlines == Outlines::of(ruleset)
        };
        match earlier {
            Some(earlier) if keeps_rules(&earlier) && change == Change::Nothing => Ok(earlier),
            Some(mut earlier) if keeps_rules(&earlier) => {
                self.needs_install |= earlier.image.update_sets(ruleset)?;
                Ok(earlier)
            }
            earlier => {
                self.needs_install = true;
                let earlier = earlier.unwrap_or_default().image;
                Compiled::new(ruleset, &self.inputs, &mut self.counters, earlier)
            }
        }
    }

    /// Puts the compiled rules in the place of those that XDP has.
    pub(super) fn install(&mut self) -> anyhow::Result<()> {
        let (Ok(compiled), Some(maps)) = (&self.compiled, self.counters.maps_mut()) else {
            return Ok(());
        };
        let is_needed = self.has_installed || compiled.demands.filters.0.contains(&true);
        if self.needs_install && is_needed {
            maps.install(&compiled.image.pages)?;
            self.has_installed = compiled.demands.filters.0.contains(&true);
        }
        self.needs_install = false;
        Ok(())
    }

    /// Whether something has failed that may work now, or has changed without a notification.
    pub(super) fn needs_update(&mut self) -> bool {
        let has_failed = self.is_unread
            || (self.needs_install && self.compiled.is_ok() && self.counters.maps_mut().is_some());
        has_failed || self.mirror.as_mut().is_some_and(Mirror::has_lost_table)
    }
}

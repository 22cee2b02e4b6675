//! The data plane: it decides where XDP runs, and keeps its maps equal to the FIB.

mod candidate;
mod feed;
mod losses;
mod port;
mod ports;
mod prober;
mod settings;
mod stack;
mod stand_down;
mod status;
mod stripping;
mod uppers;
mod watch;

use std::collections::BTreeSet;

use fea_ebpf::interface::Flags;
use ipnet::IpNet;
use xrl_interfaces::{Ipv4, Ipv6};

use ports::PortManager;
use prober::Prober;
pub(crate) use settings::XdpSettings;
use stand_down::{FamilyState, StandDown};

use crate::cache::KernelCache;
use crate::fib::{Fib, NextHop, Table, Verdict};
use crate::filter::Demands;
use crate::interfaces::Interfaces;
use crate::kernel::link::IfName;
use crate::kernel::neighbour::NeighbourKey;
use crate::kernel::{ByVersion, Version};
use crate::timing::{Histogram, Stopwatch};
use crate::xdp::fast_path::{FastPath, InFastPath};
use crate::xdp::filter::FilterMaps;
use crate::xdp::samples::{SampleMaps, Selection};
use crate::xdp::{Mode, Pins, Resolver};

/// What the data plane's decisions rest on, besides the FIB and its own settings.
#[derive(Clone, Copy)]
pub(crate) struct Inputs<'a> {
    pub cache: &'a KernelCache,
    pub interfaces: &'a Interfaces,
    /// For each family, whether its routes outlive the FEA.
    pub is_retained: ByVersion<bool>,
    /// The FEA is about to remove the routes that are not retained.
    pub has_stopped: bool,
    pub has_lost_events: bool,
}

pub(crate) struct Dataplane {
    settings: XdpSettings,
    fast_path: Option<FastPath>,
    /// The pins of an earlier run, until the settings say what becomes of them.
    inherited_pins: Option<Pins>,
    /// Why the program cannot be loaded. The next change of settings tries again.
    load_error: Option<String>,
    cannot_pin: bool,
    /// Something has changed that the ports' entries may depend on.
    ports_are_outdated: bool,
    had_lost_events: bool,
    filters: Demands,
    prober: Prober,
    stopwatch: Stopwatch,
    selection: Selection,
    pub ports: PortManager,
    pub stand_down: StandDown,
    pub install_times: Histogram,
}

impl Dataplane {
    pub(crate) fn new() -> std::io::Result<Self> {
        let (settings, stopwatch, stand_down, install_times) = Default::default();
        Ok(Self {
            settings,
            fast_path: None,
            inherited_pins: Pins::find(),
            load_error: None,
            cannot_pin: false,
            ports_are_outdated: true,
            had_lost_events: false,
            filters: Demands::default(),
            prober: Prober::new()?,
            stopwatch,
            selection: Selection::default(),
            ports: PortManager::new(),
            stand_down,
            install_times,
        })
    }

    pub(crate) fn settings(&self) -> &XdpSettings {
        &self.settings
    }

    /// Takes new settings, and tries again whatever has failed.
    pub(crate) fn configure(&mut self, settings: XdpSettings) {
        (self.settings, self.load_error, self.cannot_pin) = (settings, None, false);
        self.ports.forget_failures();
        self.request_update();
    }

    pub(crate) fn fast_path(&self) -> Option<&FastPath> {
        self.fast_path.as_ref()
    }

    /// Says which frames the program copies for captures and for sFlow.
    pub(crate) fn select_samples(&mut self, selection: Selection) {
        self.ports_are_outdated |= self.selection != selection;
        self.selection = selection;
    }

    pub(crate) fn sample_maps(&mut self) -> Option<&mut SampleMaps> {
        self.fast_path.as_mut().map(|fast_path| &mut fast_path.samples)
    }

    pub(crate) fn load_error(&self) -> Option<&str> {
        self.load_error.as_deref()
    }

    /// The kernel's id of the program, if it is loaded.
    pub(crate) fn program_id(&mut self) -> anyhow::Result<Option<u32>> {
        Ok(self
            .fast_path
            .as_mut()
            .map(|one| one.program.figures())
            .transpose()?
            .map(|figures| figures.id))
    }

    pub(crate) fn take_inherited_pins(&mut self) -> Option<Pins> {
        self.inherited_pins.take()
    }

    /// Loads the program now if `settings` insist on it for some interface, so that a failure is an error.
    pub(crate) fn load_if_insisted(
        &mut self,
        settings: &XdpSettings,
        interfaces: &Interfaces,
        fib: &mut Fib,
    ) -> anyhow::Result<()> {
        let insists =
            |name: &String| matches!(settings.mode_of(name), Mode::Native | Mode::Generic);
        if self.fast_path.is_none()
            && self.inherited_pins.is_none()
            && interfaces.tree().keys().any(insists)
        {
            // Loading the tracer takes memory for a moment, which should not come on top of the maps.
            self.ports.watch.load_tracer();
            self.install(FastPath::load()?, fib);
        }
        Ok(())
    }

    fn install(&mut self, fast_path: FastPath, fib: &mut Fib) -> &mut FastPath {
        fast_path.set_local_sources(fib.v4.routes().foreign.local_prefixes());
        fib.v4.refill_xdp(fast_path.v4.prefixes().keys());
        fib.v6.refill_xdp(fast_path.v6.prefixes().keys());
        self.fast_path.insert(fast_path)
    }

    /// Puts a program in the place of the one that an earlier run has pinned. A family that
    /// `keeps_routes` goes on being forwarded by what the maps hold.
    pub(crate) fn take_over(
        &mut self,
        fast_path: FastPath,
        pins: Pins,
        keeps_routes: ByVersion<bool>,
        fib: &mut Fib,
    ) {
        let fast_path = self.install(fast_path, fib);
        fast_path.take_over(pins);
        fast_path.v4.filled &= keeps_routes[Version::V4];
        fast_path.v6.filled &= keeps_routes[Version::V6];
    }

    /// Takes the program off every port, pinned or not.
    pub(crate) fn unload(&mut self) {
        if let Some(fast_path) = self.fast_path.take() {
            fast_path.remove();
            self.ports.release_ports();
        }
    }

    /// Takes the program off those of these interfaces whose driver might refuse a new MTU.
    pub(crate) fn make_way_for_mtu(&mut self, interfaces: &BTreeSet<IfName>, cache: &KernelCache) {
        for link in interfaces.iter().filter_map(|name| cache.links().named(name)) {
            let conditions = cache.conditions().links.get(&link.index);
            if conditions.is_some_and(|one| !port::must_detach_for_mtu(&one.driver)) {
                continue;
            }
            if let Some(fast_path) = &mut self.fast_path {
                fast_path.detach(link.index);
            }
            if let Some(pins) = &self.inherited_pins {
                pins.detach(link.index);
            }
        }
    }

    pub(crate) fn request_update(&mut self) {
        self.ports_are_outdated = true;
    }

    pub(crate) fn follow_filters(&mut self, demands: Demands) {
        self.ports_are_outdated |= std::mem::replace(&mut self.filters, demands) != self.filters;
    }

    /// The filters' maps, once for each program that is loaded.
    pub(crate) fn take_filter_maps(&mut self) -> Option<FilterMaps> {
        self.fast_path.as_mut()?.filter_maps.take()
    }

    /// Brings a neighbour's adjacency, if it has one, up to date.
    pub(crate) fn follow_neighbour(&self, (link, addr): NeighbourKey, cache: &KernelCache) {
        if let Some(FastPath { groups, interfaces, .. }) = &self.fast_path {
            let hop = NextHop { interface: cache.links().name(link), gateway: Some(addr) };
            groups.resolve(&hop, &Resolver::new(cache, interfaces));
        }
    }

    /// Follows the changes that move many prefixes with one write.
    pub(crate) fn follow_groups(&mut self, fib: &mut Fib, cache: &KernelCache) {
        let changed = fib.v4.changes.groups.drain(..).chain(fib.v6.changes.groups.drain(..));
        let Some(fast_path) = &mut self.fast_path else { return };
        for group in changed {
            let resolver = Resolver::new(cache, &fast_path.interfaces);
            match &group.resolution().verdict {
                Verdict::Forward(members) => {
                    fast_path.groups.redirect(&group.key, &members.hops, &resolver);
                }
                _ => fast_path.groups.redirect(&group.key, &[], &resolver),
            }
        }
    }

    /// Updates the ports, and writes a slice of each family's changes. Returns the prefixes that
    /// have just found no room.
    pub(crate) fn advance(&mut self, fib: &mut Fib, inputs: Inputs<'_>) -> Vec<IpNet> {
        self.follow_lost_events(inputs.has_lost_events);
        self.update_ports(fib, inputs);
        if let Some(fast_path) =
            self.fast_path.as_ref().filter(|_| std::mem::take(&mut fib.v4.changes.local_prefixes))
        {
            fast_path.set_local_sources(fib.v4.routes().foreign.local_prefixes());
        }

        let mut without_room = self.feed::<Ipv4>(&mut fib.v4, inputs.cache);
        without_room.append(&mut self.feed::<Ipv6>(&mut fib.v6, inputs.cache));
        if let Some(fast_path) = &mut self.fast_path {
            self.prober.probe_new(fast_path, inputs.cache);
        }
        self.update_ports(fib, inputs);
        without_room
    }

    /// After lost events the maps are not trusted until they have caught up with the resync.
    fn follow_lost_events(&mut self, has_lost_events: bool) {
        if std::mem::replace(&mut self.had_lost_events, has_lost_events) != has_lost_events {
            self.request_update();
            if let Some(fast_path) = &mut self.fast_path {
                (fast_path.v4.filled, fast_path.v6.filled) = (false, false);
            }
        }
    }

    fn feed<F: InFastPath>(&mut self, table: &mut Table<F>, cache: &KernelCache) -> Vec<IpNet> {
        let latest = table.changes.latest.take();
        let Some(fast_path) = &mut self.fast_path else {
            table.changes.for_xdp.clear();
            self.stopwatch = Stopwatch::default();
            return Vec::new();
        };
        if let Some(net) = latest {
            self.stopwatch.start_unless_running(net);
        }

        let fed = feed::write_slice(table, fast_path, cache, self.settings.max_routes);
        self.ports_are_outdated |= fed.completeness_changed;
        self.install_times
            .record(self.stopwatch.stop_unless::<F>(|net| table.changes.for_xdp.contains(&net)));
        fed.without_room
    }

    /// Does the periodic part of the work.
    pub(crate) fn tick(&mut self, cache: &KernelCache) {
        self.ports_are_outdated |= self.ports.poll();
        if let Some(fast_path) = &self.fast_path {
            self.prober.probe_all(fast_path, cache);
        }
    }

    /// Brings attachments, ports and adjacencies in line with all that they depend on, if that has changed.
    pub(crate) fn update_ports(&mut self, fib: &mut Fib, inputs: Inputs<'_>) {
        while std::mem::take(&mut self.ports_are_outdated) {
            let decisions = self.ports.decide(&self.settings, inputs);
            if !decisions.has_candidates() {
                self.unload();
            } else if decisions.need_program() {
                self.load(fib);
            }
            self.update_stand_down(fib, inputs);

            let common = self.common_flags(inputs.cache);
            if let Some(fast_path) = &mut self.fast_path {
                let unfiltered = &self.filters.unknown_interfaces;
                self.ports.apply(&decisions, fast_path, common, unfiltered, inputs);
            } else {
                let reason = self.load_error.as_deref().unwrap_or_default();
                self.ports.apply_without_program(&decisions, reason);
            }

            // No adjacency may still name a slot that another interface can get.
            self.resolve_all(inputs.cache);
            if let Some(FastPath { samples, interfaces, .. }) = &mut self.fast_path {
                samples.select(&self.selection, interfaces);
            }
            let has_more_room =
                self.fast_path.as_mut().is_some_and(|one| one.interfaces.free_vacated());
            self.ports_are_outdated |= has_more_room && self.ports.lacks_room();
            self.update_pins(inputs.is_retained.0.contains(&true));
        }
    }

    fn load(&mut self, fib: &mut Fib) {
        if self.fast_path.is_some() || self.load_error.is_some() {
            return;
        }
        match FastPath::load() {
            Ok(fast_path) => _ = self.install(fast_path, fib),
            Err(error) => {
                tracing::warn!("the kernel forwards everything: {error:#}");
                self.load_error = Some(format!("{error:#}"));
            }
        }
    }

    fn resolve_all(&self, cache: &KernelCache) {
        if let Some(FastPath { groups, interfaces, .. }) = &self.fast_path {
            let resolver = Resolver::new(cache, interfaces);
            groups.hops().for_each(|hop| groups.resolve(hop, &resolver));
        }
    }

    fn update_stand_down(&mut self, fib: &Fib, inputs: Inputs<'_>) {
        self.stand_down.set(Version::V4, self.reason_to_stand_down(&fib.v4, inputs));
        self.stand_down.set(Version::V6, self.reason_to_stand_down(&fib.v6, inputs));
    }

    fn reason_to_stand_down<F: InFastPath>(
        &self,
        table: &Table<F>,
        inputs: Inputs<'_>,
    ) -> Option<String> {
        let (version, prefixes) =
            (Version::of_family::<F>(), F::prefixes(self.fast_path.as_ref()?));
        let state = FamilyState {
            bypasses_netfilter: self.settings.bypass_netfilter,
            filters_obstacle: self.filters.obstacle.as_deref(),
            has_lost_events: inputs.has_lost_events,
            table: table.routes().placement.table,
            lacks_room: prefixes.missing() > 0,
            is_complete: prefixes.filled && (!inputs.has_stopped || inputs.is_retained[version]),
        };
        state.reason(inputs.cache.conditions(), version)
    }

    /// The flags that are the same on every interface.
    fn common_flags(&self, cache: &KernelCache) -> Flags {
        let conditions = cache.conditions();
        let flags = [
            (Flags::STAND_DOWN4, self.stand_down.reason(Version::V4).is_some()),
            (Flags::STAND_DOWN6, self.stand_down.reason(Version::V6).is_some()),
            (Flags::HASH_PORTS4, conditions.hash_ports[Version::V4]),
            (Flags::HASH_PORTS6, conditions.hash_ports[Version::V6]),
            (Flags::REASSEMBLE4, conditions.reassembles[Version::V4]),
            (Flags::REASSEMBLE6, conditions.reassembles[Version::V6]),
            (Flags::UPDATE_PRIORITY, conditions.updates_priority),
            (Flags::FILTER4, self.filters.filters[Version::V4]),
            (Flags::FILTER6, self.filters.filters[Version::V6]),
            (Flags::FILTER_REVERSE_PATH, self.filters.needs_reverse_path),
            (Flags::TRIE_ONLY, self.settings.trie_only),
            (Flags::SAMPLE, !self.selection.is_empty()),
        ];
        candidate::flags_where(flags)
    }

    fn update_pins(&mut self, is_retained: bool) {
        let Some(fast_path) = &mut self.fast_path else { return };
        if self.cannot_pin || !is_retained {
            fast_path.unpin();
        } else if let Err(error) = fast_path.pin() {
            tracing::warn!(
                "cannot pin the XDP program, so the kernel forwards while the FEA is gone: {error:#}"
            );
            (self.cannot_pin, self.ports_are_outdated) = (true, true);
        }
    }
}

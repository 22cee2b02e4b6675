//! Whole routers: real processes, namespaces and XDP. These need root.

#![cfg(test)]
#![allow(
    clippy::enum_glob_use,
    clippy::wildcard_imports,
    reason = "clippy allows these in tests, but recognises only those of the built-in harness"
)]

#[macro_use]
extern crate test_harness;

use test_harness::main;

#[macro_use]
mod support;

mod access;
mod accounts;
mod bfd;
mod bgp;
mod bgp_edge;
mod bgp_faults;
mod bgp_peers;
mod bgp_restarts;
mod boot;
mod capture;
mod client;
mod commits;
mod comparison;
mod differential;
mod editing;
mod fib2mrib;
mod filters;
mod filters_random;
mod firewall;
mod forwarding;
mod interior;
mod isis;
mod kernel;
mod kernels;
mod kit;
mod learning;
mod links;
mod losses;
mod manual;
mod metrics;
mod neighbours;
mod nodes;
mod obstacles;
mod ospf;
mod packets;
mod peering;
mod policy;
mod ports;
mod programs;
mod restarts;
mod rib;
mod rig;
mod rip;
mod rulesets;
mod safeguards;
mod scale;
mod services;
mod sessions;
mod sflow;
mod shell;
mod show;
mod stacks;
mod stored;
mod templates;
mod terminal;
mod trunks;
mod vlans;
mod vrrp;

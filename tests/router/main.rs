//! Whole routers: real processes, namespaces and XDP. These need root.

#![cfg(test)]

#[macro_use]
mod support;

mod boot;
mod commits;
mod forwarding;
mod nodes;
mod programs;
mod sessions;
mod shell;
mod show;
mod templates;
mod terminal;

//! The speaker against scripted peers, without sockets or a clock.

#![cfg(test)]

mod faults;
mod groups;
mod model;
mod rig;
mod routes;
mod sessions;

//! The speaker against scripted peers, without sockets or a clock.

#![cfg(test)]

mod faults;
mod model;
mod rig;
mod routes;
mod sessions;

//! The Finder, targets and callers, over real sockets on loopback.

#![cfg(test)]

mod calls;
mod finder;
mod limits;
mod support;

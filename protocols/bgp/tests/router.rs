//! The program as the router starts it. By this file's name, `cargo test --test router` builds the
//! program for the whole-router tests too.

#![cfg(test)]

#[test]
fn the_template_names_the_program() {
    test_harness::expect_program(include_str!("../bgp.tp"), env!("CARGO_BIN_EXE_xorp_bgp"));
}

//! `cargo test --test router` builds this folder's programs because this file has that name.

#![cfg(test)]

#[test]
fn the_template_names_the_program() {
    test_harness::expect_program(include_str!("../vrrp.tp"), env!("CARGO_BIN_EXE_xorp_vrrp"));
}

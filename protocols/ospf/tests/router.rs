//! `cargo test --test router` builds this folder's programs because this file has that name.

#![cfg(test)]

#[test]
fn the_template_names_the_program() {
    test_harness::expect_program(include_str!("../ospfv2.tp"), env!("CARGO_BIN_EXE_xorp_ospfv2"));
    test_harness::expect_program(include_str!("../ospfv3.tp"), env!("CARGO_BIN_EXE_xorp_ospfv3"));
}

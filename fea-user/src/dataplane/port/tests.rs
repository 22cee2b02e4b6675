//! The decisions for drivers that no test machine has.

use fea_ebpf::tracing::DeviceState;
use netlink_packet_route::link::LinkFlags;

use super::*;
use crate::kernel::link::Link;
use crate::kernel::vlan_offload::Stripping;
use crate::kernel::{ByVersion, IfIndex};

const NATIVE: Option<Attachment> = Some(Attachment::Native);
/// The features of a driver that redirects, takes redirects, and receives frames in several buffers.
const ALL_FEATURES: Option<Features> = Some(Features { actions: 0b10_0111, metadata: 0 });

/// A port on a kernel that reports no features.
fn port(driver: &str, mode: Mode) -> Candidate {
    let flags = LinkFlags::Up | LinkFlags::LowerUp;
    Candidate {
        link: Link { index: IfIndex(2), flags, mtu: 1500, ..Link::default() },
        mode,
        conditions: LinkConditions {
            driver: driver.into(),
            forwarding: ByVersion([true; 2]),
            ..LinkConditions::default()
        },
        has_ipv4_address: true,
        traced: Some(DeviceState::default()),
        ..Candidate::default()
    }
}

fn has(port: &Candidate, attachment: Option<Attachment>, flag: Flags) -> bool {
    Port(port).interface(attachment).flags.contains(flag)
}

#[test]
fn an_old_kernel_runs_the_program_on_the_drivers_that_the_table_vouches_for() {
    for (driver, refusal) in [
        ("virtio_net", None),
        ("ixgbe", None),
        ("e1000e", Some(NO_NATIVE_XDP)),
        ("vmxnet3", Some(NO_NATIVE_XDP)),
        ("novel", Some("cannot tell what the driver \"novel\" can do")),
    ] {
        let found = Port(&port(driver, Mode::Auto)).attachment(true).err();
        assert_eq!(found.is_some(), refusal.is_some(), "{driver}: {found:?}");
        assert!(found.unwrap_or_default().contains(refusal.unwrap_or_default()), "{driver}");
    }
    assert_eq!(Port(&port("novel", Mode::Native)).attachment(true).ok(), NATIVE);
}

#[test]
fn mode_native_does_not_send_to_a_port_that_has_no_program_and_needs_one() {
    for (driver, without_program, with_program) in [
        ("ixgbe", false, true),
        ("novel", false, true),
        ("802.1Q VLAN Support", false, false),
        ("mlx4_en", false, false),
        ("mlx5_core", true, true),
    ] {
        let takes =
            |attachment| has(&port(driver, Mode::Native), attachment, Flags::TAKES_REDIRECTS);
        assert_eq!([takes(None), takes(NATIVE)], [without_program, with_program], "{driver}");
        assert_eq!(takes(Some(Attachment::Generic)), without_program, "{driver}");
    }
}

#[test]
fn a_port_with_fewer_queues_than_cpus_takes_redirects_only_where_losses_are_counted() {
    let mut one = port("i40e", Mode::Auto);
    (one.conditions.features, one.conditions.first_cpu_without_queue) = (ALL_FEATURES, Some(8));
    assert!(!has(&one, NATIVE, Flags::TAKES_REDIRECTS));
    assert!(Port(&one).notes(Attachment::Native)[0].contains("from CPU 8 and above"));

    one.mode = Mode::Native;
    assert!(has(&one, NATIVE, Flags::TAKES_REDIRECTS));
    one.traced = None;
    assert!(!has(&one, NATIVE, Flags::TAKES_REDIRECTS));
}

#[test]
fn an_mtu_that_the_driver_would_take_and_not_serve_keeps_the_program_off() {
    let mut one = port("virtio_net", Mode::Auto);
    one.link.mtu = 9000;
    assert_eq!(
        Port(&one).attachment(true),
        Err("the driver runs XDP only with an MTU up to 3498".into())
    );
    one.conditions.features = ALL_FEATURES;
    assert_eq!(Port(&one).attachment(true).ok(), NATIVE);
}

#[test]
fn the_program_makes_way_for_a_new_mtu_on_every_driver_that_may_refuse_it() {
    assert_eq!(["igc", "igb", "ixgbe", "ena", "novel"].map(must_detach_for_mtu), [true; 5]);
    assert_eq!(["veth", "tun"].map(must_detach_for_mtu), [false; 2]);
}

#[test]
fn short_frames_are_padded_and_restarts_flagged_for_the_drivers_that_need_it() {
    for (driver, is_padded, resets) in [
        ("bnxt_en", true, true),
        ("igc", false, true),
        ("novel", true, false),
        ("ice", false, false),
    ] {
        let one = port(driver, Mode::Native);
        let found = (has(&one, NATIVE, Flags::NEEDS_PADDING), Port(&one).restart_resets_link());
        assert_eq!(found, (is_padded, resets), "{driver}");
    }
}

#[test]
fn checksums_are_examined_wherever_a_sender_may_be_virtual() {
    for (driver, mode, is_examined) in [
        ("tun", Mode::Auto, true),
        ("tun", Mode::Native, true),
        ("hv_netvsc", Mode::Auto, true),
        ("veth", Mode::Generic, true),
        ("veth", Mode::Native, false),
        ("ice", Mode::Auto, false),
    ] {
        let found = has(&port(driver, mode), NATIVE, Flags::UNFINISHED_CHECKSUMS);
        assert_eq!(found, is_examined, "{driver} in mode {mode}");
    }
}

#[test]
fn a_stripped_tag_is_read_from_metadata_or_left_in_the_frame_or_else_keeps_the_program_off() {
    let (none, customer) = (TagKinds::empty(), TagKinds::CUSTOMER);
    for (metadata, fixed, mode, wanted) in [
        (0b100, customer, Mode::Auto, Some((Variant::Bound, none))),
        (0b011, none, Mode::Auto, Some((Variant::Shared, customer))),
        (0b100, none, Mode::Generic, Some((Variant::Shared, customer))),
        (0b011, customer, Mode::Auto, None),
    ] {
        let mut trunk = port("ice", mode);
        trunk.uppers.vlans = customer;
        trunk.conditions.features = Some(Features { actions: 0b111, metadata });
        trunk.conditions.stripping = Stripping { active: customer, fixed };

        let trunk = Port(&trunk);
        let how =
            |attachment| (trunk.variant(attachment), trunk.stripping_to_switch_off(attachment));
        assert_eq!(trunk.attachment(true).ok().map(how), wanted, "{metadata:b} {fixed:?} {mode}");
    }
}

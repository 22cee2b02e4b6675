//! Ports and hosts that XDP cannot serve fall back to the kernel, and say so.

use crate::support::*;

#[test]
fn without_an_xdp_block_tcp_works_whatever_the_hosts_offload() {
    let lab = lab!();
    let offload = |host: &Namespace, features: &str| {
        host.run(&format!("ethtool --features eth0 {features}")).unwrap();
    };
    offload(&lab.left, "gro off tx on");
    offload(&lab.right, "gro off tx on");
    let router = boot(&lab.router, &config_without_xdp());
    expect_shown(&router, "r0 off no other interface takes redirected frames");
    expect_tcp(&lab);

    offload(&lab.right, "gro on");
    expect_shown(&router, "r0 native it takes no redirected frames");
    expect_tcp(&lab);
    assert!(router.count("unfinished-checksum").unwrap() > 0);

    offload(&lab.left, "gro on tx off");
    offload(&lab.right, "tx off");
    expect_shown(&router, "r0 native r1 native Routes");
    expect_tcp(&lab);
    assert!(router.count("forwarded").unwrap() > 1000);

    offload(&lab.right, "gro off");
    expect_shown(&router, "r1 native it takes no redirected frames");
    assert_has(&xorpsh(&router, "show forwarding 198.18.0.1"), "egress-port");
    expect_tcp(&lab);

    // With a third port that takes them, the program runs where the packets come in.
    let _third = lab.third_host().unwrap();
    router.commit("interfaces interface r2", "").unwrap();
    expect_shown(&router, "r0 native r1 native it takes no redirected frames");
    expect_tcp(&lab);
    assert!(router.count("egress-port").unwrap() > 100);
}

#[test]
fn a_port_without_native_xdp_is_left_to_the_kernel() {
    let lab = lab!();
    lab.router
        .ip("link set r1 name port\nlink add r1 type bridge\nlink set port master r1 up")
        .unwrap();
    let router = boot(&lab.router, &config_without_xdp());
    expect_shown(&router, "r1 off the driver has no native XDP");
    expect_tcp(&lab);
}

#[test]
fn somebody_elses_program_is_never_replaced_and_ours_follows_when_it_goes() {
    let lab = lab!();
    let theirs = lab.router.enter(|| {
        let mut program = fea_user::xdp::Program::load()?;
        let link = program.attach(nix::net::if_::if_nametoindex("r0")?, false)?;
        Ok((program.figures()?.id, link))
    });
    let (id, link) = theirs.unwrap();
    let router = boot(&lab.router, CONFIG);
    expect_shown(&router, "r0 off somebody else's XDP program is attached");
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Both));
    assert_has(&lab.router.run("ip link show r0").unwrap(), &format!("prog/xdp id {id} "));
    drop(link);
    expect_carrier(&lab, &router, "198.18.0.1", Some(Carrier::Xdp));
}

#[test]
fn without_bpf_auto_routes_through_the_kernel_with_a_warning() {
    use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set as forgo};
    use std::os::unix::process::CommandExt;
    let lab = lab!();
    let router = Router::boot_with(&lab.router, &programs(), &config_without_xdp(), |command| {
        let confine = || Ok(forgo(CapabilitySet::BPF).and(forgo(CapabilitySet::SYS_ADMIN))?);
        // SAFETY: the closure makes two system calls and neither allocates nor locks.
        unsafe { command.pre_exec(confine) };
    });
    let router = router.unwrap();
    expect_tcp(&lab);
    expect_shown(&router, "r0 off cannot load the XDP program");
    assert_has(&router.log(), "the kernel forwards everything");
}

#[test]
fn a_router_that_does_not_forward_says_which_setting_is_missing() {
    let lab = lab!();
    let router = boot(&lab.router, "interfaces { interface r0; interface r1 }");
    expect_shown(&router, "r0 native forwarding is off; set \"fea unicast-forwarding4\"");
}

//! A fuzz target for each parser. A target panics when it finds a fault.
//!
//! Each has a folder of inputs in `seeds/`, where findings go too. The tests run them all.

#![expect(clippy::unwrap_used, clippy::panic, reason = "that is how a target reports")]

#[path = "../../protocols/bgp/tests/speaker/rig.rs"]
#[expect(dead_code, reason = "the speaker's own tests use the rest")]
mod bgp_rig;
mod calls;
#[path = "../../fea-user/src/io/header.rs"]
#[expect(dead_code, reason = "only the FEA reads the fields")]
mod ip_header;
mod languages;
mod policy;
mod protocols;
mod xdp_packet;

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 21] = [
    ("bfd", protocols::bfd),
    ("bgp", bgp_rig::survive),
    ("commands", languages::commands),
    ("config", languages::config),
    ("finder", calls::finder),
    ("ip-header", ip_header),
    ("isis", protocols::isis),
    ("log-flags", log_flags),
    ("netlink", netlink),
    ("ospf", protocols::ospf),
    ("policy", policy::run),
    ("rip", protocols::rip),
    ("rtr", protocols::rtr),
    ("shell", shell),
    ("stcp", calls::stcp),
    ("templates", languages::templates),
    ("values", languages::values),
    ("vrrp", protocols::vrrp),
    ("xdp-packet", xdp_packet::run),
    ("xif", calls::xif),
    ("xrl", calls::xrl),
];

fn ip_header(bytes: &[u8]) {
    if let Some((_, payload)) = ip_header::Ipv4Header::split(bytes) {
        assert!(payload.len() + 20 <= bytes.len());
    }
    // An alert is found only where there is its type.
    assert!(!ip_header::hop_by_hop_alerts(bytes) || bytes.contains(&5));
}

fn log_flags(bytes: &[u8]) {
    use xrl::process::logging::{Output, parse_filter};
    let text = String::from_utf8_lossy(bytes);
    if let Ok(output) = text.parse::<Output>() {
        assert_eq!(output.to_string().parse(), Ok(output));
    }
    drop(parse_filter(&text));
}

fn netlink(bytes: &[u8]) {
    // No message is shorter than its header, and each brings one prefix at most.
    assert!(fea_user::fuzzing::follow_notifications(bytes) <= bytes.len() / 16);
}

fn shell(bytes: &[u8]) {
    xorpsh::read_line(&languages::TEMPLATES, &String::from_utf8_lossy(bytes));
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    #[test]
    fn the_netlink_seed_yields_a_network_a_neighbour_and_two_routes() {
        let seed = include_bytes!("../seeds/netlink/router");
        assert_eq!(fea_user::fuzzing::follow_notifications(seed), 4);
    }

    #[test]
    fn the_forwarding_planes_targets_survive_random_damage_to_their_seeds() {
        let mut random = StdRng::seed_from_u64(1);
        for (name, target) in
            super::TARGETS.iter().filter(|one| ["netlink", "xdp-packet"].contains(&one.0))
        {
            for file in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds").join(name))
                .unwrap()
            {
                let seed = fs::read(file.unwrap().path()).unwrap();
                for _ in 0..5000 {
                    let mut input = seed.clone();
                    for _ in 0..3 {
                        input[random.random_range(0..seed.len())] =
                            random.random::<u8>() >> random.random_range(0..8);
                    }
                    target(&input[..seed.len().min(random.random_range(0..4 * seed.len()))]);
                }
            }
        }
    }

    #[test]
    fn every_target_has_seeds_and_survives_them() {
        let seeds = Path::new(env!("CARGO_MANIFEST_DIR")).join("seeds");
        assert_eq!(fs::read_dir(&seeds).unwrap().count(), super::TARGETS.len());
        for (name, target) in super::TARGETS {
            for file in fs::read_dir(seeds.join(name)).unwrap() {
                let file = file.unwrap().path();
                println!("{}", file.display());
                target(&fs::read(file).unwrap());
            }
        }
    }
}

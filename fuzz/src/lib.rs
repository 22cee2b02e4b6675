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
mod xdp_packet;

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 14] = [
    ("bgp", bgp_rig::survive),
    ("commands", languages::commands),
    ("config", languages::config),
    ("finder", calls::finder),
    ("ip-header", ip_header),
    ("log-flags", log_flags),
    ("policy", policy::run),
    ("shell", shell),
    ("stcp", calls::stcp),
    ("templates", languages::templates),
    ("values", languages::values),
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

fn shell(bytes: &[u8]) {
    xorpsh::read_line(&languages::TEMPLATES, &String::from_utf8_lossy(bytes));
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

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

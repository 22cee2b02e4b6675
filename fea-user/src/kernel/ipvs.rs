//! IPVS, the kernel's load balancer, which rewrites the replies of its real servers as it forwards them.

use std::io;

use super::{ByVersion, read_module_file};

/// For each family, whether it has a virtual service. The kernel announces no changes to them.
pub(super) fn has_services() -> io::Result<ByVersion<bool>> {
    read_module_file("/proc/net/ip_vs").map(|listing| families_in(&listing))
}

fn families_in(listing: &str) -> ByVersion<bool> {
    let (mut ipv4, mut ipv6) = (false, false);
    for line in listing.lines() {
        let mut words = line.split_whitespace();
        match (words.next(), words.next()) {
            (Some("TCP" | "UDP" | "SCTP"), Some(address)) if address.starts_with('[') => {
                ipv6 = true;
            }
            (Some("TCP" | "UDP" | "SCTP"), _) => ipv4 = true,
            // The listing does not give the family of a service that goes by firewall mark.
            (Some("FWM"), _) => (ipv4, ipv6) = (true, true),
            _ => {}
        }
    }
    ByVersion([ipv4, ipv6])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_service_counts_for_its_own_family_and_one_by_mark_for_both() {
        let heading = "IP Virtual Server version 1.2.1 (size=4096)\nProt LocalAddress:Port\n";
        for (services, families) in [
            ("", [false, false]),
            ("TCP  0A000101:1451 rr\n  -> 0A000202:1451 Masq 1 0 0", [true, false]),
            ("UDP  [2001:0db8:0001:0000:0000:0000:0000:0001]:0035 rr", [false, true]),
            ("FWM  00000007 wlc", [true, true]),
        ] {
            assert_eq!(families_in(&format!("{heading}{services}")).0, families, "{services}");
        }
    }
}

/* Format 1. Every later release must boot from this file as it is. */

interfaces {
    interface r0 {
        description: "towards the left-hand host"
        vif r0 {
            address 10.0.1.1 { prefix-length: 24 }
            address 2001:db8:1::1 { prefix-length: 64 }
        }
    }
    interface r1 {
        vif r1 {
            address 10.0.2.1 { prefix-length: 24 }
            address 2001:db8:2::1 { prefix-length: 64 }
        }
    }
}

fea {
    unicast-forwarding4 { disable: false }
    unicast-forwarding6 { disable: false }
    xdp { mode: "native" }
}

protocols {
    static {
        route 198.18.0.0/15 { next-hop: 10.0.2.2 }
        route 2001:2::/48 { next-hop: 2001:db8:2::2 }
    }
}

interfaces {
    restore-original-config-on-shutdown: true
    interface r1 { mtu: 1400; description: "café \"east\" # 1" }
    interface nowhere { discard: true }
}
fea {
    unicast-forwarding4 { forwarding-entries { stale-time: 60 } }
    xdp { lookup: "lpm-trie"; max-routes: 5000; interface r0 { mode: "native" } }
}
plumbing rib { route-conflict: "replace"; admin-distance static { distance: 5 } }
metrics { address: "::1"; port: 9100 }
policy {
    network4-list own { network 100.64.0.0/10 { modifier: "orlonger" } }
    community-list marks { elements: "65001:1, 65001:1:2" }
    as-path-list near { elements: "^65002$" }
    policy-statement out {
        term own {
            from { protocol: "static"; network4-list: "own"; prefix-length4 <= 24 }
            then { med + 5; community-add: "NO_EXPORT"; accept }
        }
        then { reject }
    }
}
protocols {
    kernel { protocol bird }
    static {
        blackhole-route 100.64.0.0/24
        route 100.64.1.0/24 {
            next-hop: 10.0.2.2
            metric: 2
            qualified-next-hop 10.0.2.3 { metric: 1 }
        }
        interface-route 100.64.2.0/24 { next-hop-interface: "r1"; next-hop-vif: "r1" }
    }
    bgp {
        bgp-id: 10.0.2.1
        local-as: 65001
        export: "out"
        multipath: 2
        peer 10.0.2.2 {
            as: 4200000000
            holdtime: 30
            md5-password: "sample"
            passive: true
            ipv6-unicast: true
            prefix-limit { maximum: 1000 }
        }
    }
}

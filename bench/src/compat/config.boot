/* The router of `cargo xtask compat`. It may use only what the last release understands. */

interfaces {
    interface r0 {
        description: "café \"east\" # 1"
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

metrics { }

policy {
    network4-list own { network 100.64.0.0/10 { modifier: "orlonger" } }
    policy-statement out {
        term own {
            from { protocol: "static"; network4-list: "own" }
            then { med: 5; community-add: "65001:1"; accept }
        }
    }
}

protocols {
    static {
        route 2001:2::/48 { next-hop: 2001:db8:2::2 }
        route 198.19.0.0/24 {
            next-hop: 10.0.2.2
            qualified-next-hop 10.0.2.3 { metric: 1 }
        }
        mrib-route 198.18.0.0/15 { next-hop: 10.0.2.2 }
        blackhole-route 100.64.0.0/24
    }
    bgp {
        bgp-id: 10.0.2.1
        local-as: 65001
        export: "out"
        peer 10.0.2.2 {
            as: 65002
            description: "the right-hand host"
            ipv6-unicast: true
            prefix-limit { maximum: 1000 }
        }
    }
}

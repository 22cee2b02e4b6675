/* A router between two networks, with a static route for each family. */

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

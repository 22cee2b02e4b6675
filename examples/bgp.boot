/* A border router with one upstream. It announces its own prefix, and nothing else. */

interfaces {
    interface r0 {
        description: "our network"
        vif r0 { address 192.0.2.1 { prefix-length: 25 } }
    }
    interface r1 {
        description: "upstream"
        vif r1 { address 198.51.100.2 { prefix-length: 30 } }
    }
}

fea {
    unicast-forwarding4 { disable: false }
}

policy {
    network4-list private {
        network 10.0.0.0/8 { modifier: "orlonger" }
        network 172.16.0.0/12 { modifier: "orlonger" }
        network 192.168.0.0/16 { modifier: "orlonger" }
    }
    policy-statement from-upstream {
        term private {
            from { network4-list: "private" }
            then { reject }
        }
        term too-long {
            from { prefix-length4 > 24 }
            then { reject }
        }
    }
    policy-statement to-upstream {
        term ours {
            from {
                protocol: "static"
                network4: 192.0.2.0/24
            }
            then { accept }
        }
        then { reject }
    }
}

protocols {
    static {
        blackhole-route 192.0.2.0/24
    }
    bgp {
        bgp-id: 192.0.2.1
        local-as: 64500
        require-policy
        peer 198.51.100.1 {
            as: 64501
            import: "from-upstream"
            export: "to-upstream"
        }
    }
}

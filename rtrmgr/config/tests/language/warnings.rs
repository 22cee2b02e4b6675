//! What is accepted with a warning.

use rtrmgr_config::{Config, Templates};

use crate::errors;

fn warnings(templates: &Templates, text: &str) -> String {
    let (config, mut all) = Config::parse(templates, text).unwrap();
    let host_has = |address: std::net::IpAddr| address.to_string() == "192.0.2.9";
    all.0.extend(config.warnings(templates, &Config::default(), host_has).0);
    assert!(config.warnings(templates, &config, host_has).0.is_empty());
    all.in_file("f").to_string()
}

#[test]
fn what_may_not_do_what_it_says_is_accepted_with_a_warning() {
    const BGP: &str = "protocols bgp { bgp-id: 192.0.2.1; local-as: 1";
    let templates = Templates::built_in().unwrap();
    for (text, expected) in [
        (
            "protocols static route 10.1.2.3/2 next-hop 192.0.2.1".to_owned(),
            "f:1:24: \"10.1.2.3/2\" has bits set beyond its length, so it means 0.0.0.0/2",
        ),
        ("policy network6-list a network 2001:db8::1/32".into(), "it means 2001:db8::/32"),
        ("policy network6-list a network 2001:DB8::/032".into(), ""),
        ("firewall rule4 1 { action: drop; source network 10.0.0.1/8 }".into(), "it means 10.0.0.0/8"),
        ("metrics address 192.0.2.1".into(), "is 192.0.2.1, which is not an address of this router"),
        ("metrics address 192.0.2.9".into(), ""),
        ("metrics address ::".into(), ""),
        ("metrics address 192.0.2.1; interfaces interface a vif a address 192.0.2.1 prefix-length 24".into(), ""),
        (format!("{BGP}; peer ::2 {{ as: 1; local-ip: ::A }} }}"), "local-ip\" is ::a, which is not"),
        ("fea click { disable: false; user-click disable false }".into(), "\"fea click\" has no effect\n  help: XDP takes Click's place"),
        ("fea inactive: click".into(), ""),
        ("rtrmgr load-ftp-command fetch".into(), "has no effect"),
        (format!("{BGP}; peer ::2 {{ as: 1; ipv4-multicast: true }} }}"), "multicast\" has no effect"),
        (format!("{BGP}; peer ::2 {{ as: 1; ipv4-multicast: false }} }}"), ""),
        (format!("{BGP}; damping {{ half-life: 15; disable: true }} }}"), "damping\" has no effect"),
        ("interfaces interface a description \"a\nmtu: 9000\"".into(), "1:36: this string runs on to line 2"),
    ] {
        let found = warnings(&templates, &text);
        assert!(found.contains(expected) && found.is_empty() == expected.is_empty(), "{text}: {found}");
    }
    let refused = errors(&templates, &format!("{BGP}; damping {{ half-life: 15 }} }}"));
    assert!(refused.contains("damping is not implemented"), "{refused}");
}

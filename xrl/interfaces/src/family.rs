//! IPv4 and IPv6 as a type parameter.

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use prefix_trie::Prefix;

/// An address family, so that code for both is written once.
pub trait Family: Copy + Debug + Default + Ord + Hash + Send + Sync + 'static {
    type Addr: Copy + Debug + Display + Ord + Hash + Send + Sync + Into<IpAddr>;
    /// Always without host bits. Ordered by address, then by length.
    type Net: Copy
        + Debug
        + Default
        + Display
        + Ord
        + Hash
        + Send
        + Sync
        + Prefix
        + From<Self::Addr>
        + Into<IpNet>;

    const NAME: &'static str;
    const UNSPECIFIED: Self::Addr;

    /// The address, if it is of this family.
    fn addr(addr: IpAddr) -> Option<Self::Addr>;
    /// The network, if it is of this family.
    fn net(net: IpNet) -> Option<Self::Net>;
    fn first(net: Self::Net) -> Self::Addr;
    fn last(net: Self::Net) -> Self::Addr;

    /// The network of that length around `addr`.
    fn around(addr: Self::Addr, length: u32) -> Option<Self::Net> {
        Self::net(IpNet::new(addr.into(), length.try_into().ok()?).ok()?)
    }

    /// Whether a router could have this address.
    fn can_be_next_hop(addr: Self::Addr) -> bool {
        let addr: IpAddr = addr.into();
        !(addr.is_unspecified()
            || addr.is_loopback()
            || addr.is_multicast()
            || addr == Ipv4Addr::BROADCAST)
    }

    /// Whether this is an IPv6 address that means something different on every link.
    fn is_link_local(addr: Self::Addr) -> bool {
        matches!(addr.into(), IpAddr::V6(addr) if addr.is_unicast_link_local())
    }

    fn covers(net: Self::Net, addr: Self::Addr) -> bool {
        Prefix::contains(&net, &Self::Net::from(addr))
    }
}

macro_rules! family {
    ($family:ident, $name:literal, $variant:ident, $addr:ty, $net:ty) => {
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $family;

        impl Family for $family {
            type Addr = $addr;
            type Net = $net;

            const NAME: &'static str = $name;
            const UNSPECIFIED: $addr = <$addr>::UNSPECIFIED;

            fn addr(addr: IpAddr) -> Option<$addr> {
                if let IpAddr::$variant(addr) = addr { Some(addr) } else { None }
            }

            fn net(net: IpNet) -> Option<$net> {
                if let IpNet::$variant(net) = net { Some(net.trunc()) } else { None }
            }

            fn first(net: $net) -> $addr {
                net.network()
            }

            fn last(net: $net) -> $addr {
                net.broadcast()
            }
        }
    };
}

family!(Ipv4, "IPv4", V4, Ipv4Addr, Ipv4Net);
family!(Ipv6, "IPv6", V6, Ipv6Addr, Ipv6Net);

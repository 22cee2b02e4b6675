//! What follows an LSA's header (appendix A.4 of both RFCs), in terms that fit both versions.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytes::{Buf, BufMut};
use ipnet::{IpNet, Ipv4Net};
use kit::Version;
use kit::drops::{PacketError, take, take_array};

use super::{Function, LinkStateId, LsType, Options, RouterId, join_word, list, split_word};

const V2_STUB_LINK: u8 = 3;
const V2_EXTERNAL_TYPE_2: u8 = 0x80;
const V3_EXTERNAL_TYPE_2: u8 = 0x04;
const V3_HAS_FORWARDING_ADDRESS: u8 = 0x02;
const V3_HAS_TAG: u8 = 0x01;
const GRACE_PERIOD: u16 = 1;
const GRACE_REASON: u16 = 2;
const GRACE_ADDRESS: u16 = 3;
const SOFTWARE_RESTART: u8 = 1;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct RouterFlags: u8 {
        /// The router is an area border router.
        const B = 0x01;
        /// The router is an AS boundary router.
        const E = 0x02;
        /// The router ends a virtual link that crosses this area.
        const V = 0x04;
        /// The router always translates this NSSA's external routes.
        const NT = 0x10;
    }

    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct PrefixOptions: u8 {
        /// The prefix is not for unicast routing.
        const NU = 0x01;
        /// The prefix is an address of the router.
        const LA = 0x02;
        /// The NSSA's border router is to translate the route.
        const P = 0x08;
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LinkKind {
    PointToPoint = 1,
    Transit = 2,
    Virtual = 4,
}

/// A link to another router or to a transit network.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RouterLink {
    pub kind: LinkKind,
    pub metric: u16,
    /// The router's own address or interface index in version 2, and its Interface ID in version 3.
    pub local: u32,
    /// The neighbour, or the designated router. A version 2 transit link does not name one.
    pub neighbour: RouterId,
    /// For a transit link this is the Link State ID of the network-LSA.
    pub neighbour_interface: LinkStateId,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Prefix {
    pub network: IpNet,
    pub options: PrefixOptions,
    pub metric: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct External {
    pub network: IpNet,
    pub options: PrefixOptions,
    pub is_type_2: bool,
    pub metric: u32,
    pub forwarding_address: Option<IpAddr>,
    pub tag: u32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// Only version 2 has its stub networks here.
    Router {
        flags: RouterFlags,
        options: Options,
        links: Vec<RouterLink>,
        stubs: Vec<Prefix>,
    },
    /// Only version 2 has its prefix here.
    Network {
        options: Options,
        network: Option<IpNet>,
        routers: Vec<RouterId>,
    },
    InterAreaPrefix {
        network: IpNet,
        options: PrefixOptions,
        metric: u32,
    },
    InterAreaRouter {
        router: RouterId,
        options: Options,
        metric: u32,
    },
    /// NSSA-LSAs have this body too.
    External(External),
    Link {
        priority: u8,
        options: Options,
        address: Ipv6Addr,
        prefixes: Vec<Prefix>,
    },
    /// The prefixes of the sender itself, or of its network-LSA with this Link State ID.
    IntraAreaPrefix {
        router: RouterId,
        network: Option<LinkStateId>,
        prefixes: Vec<Prefix>,
    },
    Grace {
        seconds: u32,
        address: Option<Ipv4Addr>,
    },
}

impl Prefix {
    pub fn new(network: IpNet, metric: u16) -> Self {
        Self { network: network.trunc(), options: PrefixOptions::empty(), metric }
    }

    /// Reads a version 3 prefix. Its metric is whatever the 16 bits before the address hold.
    fn decode(bytes: &mut &[u8]) -> Result<Self, PacketError> {
        let (length, options, metric) =
            (bytes.try_get_u8()?, bytes.try_get_u8()?, bytes.try_get_u16()?);
        let significant = take(bytes, usize::from(length.div_ceil(32)) * 4)?;
        let address: [u8; 16] =
            std::array::from_fn(|index| significant.get(index).copied().unwrap_or(0));
        let network = IpNet::new(address.into(), length).map_err(PacketError::malformed)?;
        Ok(Self { options: PrefixOptions::from_bits_retain(options), ..Self::new(network, metric) })
    }

    fn encode(&self, bytes: &mut Vec<u8>) {
        let length = self.network.prefix_len();
        bytes.extend([length, self.options.bits()]);
        bytes.put_u16(self.metric);
        bytes.extend(
            octets(self.network.addr()).into_iter().take(usize::from(length.div_ceil(32)) * 4),
        );
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

fn masked(address: u32, mask: u32) -> Result<IpNet, PacketError> {
    let network = Ipv4Net::with_netmask(address.into(), mask.into());
    Ok(network.map_err(|_| PacketError::malformed("an LSA has a mask with a gap"))?.trunc().into())
}

fn link_kind(number: u8) -> Option<LinkKind> {
    [LinkKind::PointToPoint, LinkKind::Transit, LinkKind::Virtual]
        .into_iter()
        .find(|&kind| kind as u8 == number)
}

fn decode_router_v2(mut bytes: &[u8]) -> Result<Body, PacketError> {
    let ([flags, _], count) = (take_array(&mut bytes)?, bytes.try_get_u16()?);
    let (mut links, mut stubs) = (Vec::new(), Vec::new());
    for _ in 0..count {
        let (id, local) = (bytes.try_get_u32()?, bytes.try_get_u32()?);
        let ([kind, tos_count], metric) = (take_array(&mut bytes)?, bytes.try_get_u16()?);
        take(&mut bytes, usize::from(tos_count) * 4)?;
        if kind == V2_STUB_LINK {
            // One unusable stub network must not hide the router's other links.
            stubs.extend(masked(id, local).ok().map(|network| Prefix::new(network, metric)));
        } else if let Some(kind) = link_kind(kind) {
            let (router, network) = if kind == LinkKind::Transit { (0, id) } else { (id, 0) };
            let (neighbour, neighbour_interface) = (RouterId(router), LinkStateId(network));
            links.push(RouterLink { kind, metric, local, neighbour, neighbour_interface });
        }
    }
    let (flags, options) = (RouterFlags::from_bits_retain(flags), Options::V6 | Options::R);
    Ok(Body::Router { flags, options, links, stubs })
}

fn decode_grace(bytes: &[u8]) -> Result<Body, PacketError> {
    let values = list(bytes, |bytes| {
        let (kind, length) = (bytes.try_get_u16()?, usize::from(bytes.try_get_u16()?));
        Ok((kind, take(bytes, length.next_multiple_of(4))?.try_get_u32().ok()))
    })?;
    let value = |wanted| values.iter().find(|(kind, _)| *kind == wanted).and_then(|found| found.1);
    let seconds =
        value(GRACE_PERIOD).ok_or_else(|| PacketError::malformed("a grace-LSA has no period"))?;
    Ok(Body::Grace { seconds, address: value(GRACE_ADDRESS).map(Ipv4Addr::from_bits) })
}

fn decode_v2(
    mut bytes: &[u8],
    function: Function,
    id: LinkStateId,
    options: Options,
) -> Result<Body, PacketError> {
    let mask = bytes.try_get_u32()?;
    if function == Function::Network {
        let routers = list(bytes, |bytes| Ok(RouterId(bytes.try_get_u32()?)))?;
        return Ok(Body::Network { options, network: Some(masked(id.0, mask)?), routers });
    }
    let (flags, metric) = split_word(bytes.try_get_u32()?);
    Ok(match function {
        Function::InterAreaRouter => {
            Body::InterAreaRouter { router: RouterId(id.0), options, metric }
        }
        Function::InterAreaPrefix => Body::InterAreaPrefix {
            network: masked(id.0, mask)?,
            options: PrefixOptions::empty(),
            metric,
        },
        _ => Body::External(External {
            network: masked(id.0, mask)?,
            options: if options.contains(Options::N) {
                PrefixOptions::P
            } else {
                PrefixOptions::empty()
            },
            is_type_2: flags & V2_EXTERNAL_TYPE_2 != 0,
            metric,
            forwarding_address: Some(bytes.try_get_u32()?)
                .filter(|&bits| bits != 0)
                .map(|bits| Ipv4Addr::from_bits(bits).into()),
            tag: bytes.try_get_u32()?,
        }),
    })
}

fn decode_v3(mut bytes: &[u8], function: Function) -> Result<Body, PacketError> {
    let word = bytes.try_get_u32()?;
    let (first, metric) = split_word(word);
    let options = Options::from_bits_retain(metric);
    let prefixes = |mut bytes: &[u8], count| {
        (0..count).map(|_| Prefix::decode(&mut bytes)).collect::<Result<_, _>>()
    };
    Ok(match function {
        Function::Router => {
            let links = list(bytes, |bytes| {
                let ([kind, _], metric, local) =
                    (take_array(bytes)?, bytes.try_get_u16()?, bytes.try_get_u32()?);
                let (neighbour_interface, neighbour) =
                    (LinkStateId(bytes.try_get_u32()?), RouterId(bytes.try_get_u32()?));
                Ok(link_kind(kind).map(|kind| RouterLink {
                    kind,
                    metric,
                    local,
                    neighbour,
                    neighbour_interface,
                }))
            })?;
            let (flags, links) =
                (RouterFlags::from_bits_retain(first), links.into_iter().flatten().collect());
            Body::Router { flags, options, links, stubs: Vec::new() }
        }
        Function::Network => Body::Network {
            options,
            network: None,
            routers: list(bytes, |bytes| Ok(RouterId(bytes.try_get_u32()?)))?,
        },
        Function::InterAreaPrefix => {
            let Prefix { network, options, .. } = Prefix::decode(&mut bytes)?;
            Body::InterAreaPrefix { network, options, metric }
        }
        Function::InterAreaRouter => {
            let metric = split_word(bytes.try_get_u32()?).1;
            Body::InterAreaRouter { router: RouterId(bytes.try_get_u32()?), options, metric }
        }
        Function::Link => {
            let (address, count) = (take_array::<16>(&mut bytes)?.into(), bytes.try_get_u32()?);
            Body::Link { priority: first, options, address, prefixes: prefixes(bytes, count)? }
        }
        Function::IntraAreaPrefix => {
            let (id, router) = (LinkStateId(bytes.try_get_u32()?), RouterId(bytes.try_get_u32()?));
            let [.., high, low] = word.to_be_bytes();
            let is_network =
                LsType(u16::from_be_bytes([high, low])) == Function::Network.ls_type(Version::V6);
            Body::IntraAreaPrefix {
                router,
                network: is_network.then_some(id),
                prefixes: prefixes(bytes, word >> 16)?,
            }
        }
        _ => {
            let Prefix { network, options, .. } = Prefix::decode(&mut bytes)?;
            let address =
                (first & V3_HAS_FORWARDING_ADDRESS != 0).then(|| take_array::<16>(&mut bytes));
            let forwarding_address =
                address.transpose()?.map(IpAddr::from).filter(|one| !one.is_unspecified());
            let tag = if first & V3_HAS_TAG == 0 { 0 } else { bytes.try_get_u32()? };
            let is_type_2 = first & V3_EXTERNAL_TYPE_2 != 0;
            Body::External(External {
                network,
                options,
                is_type_2,
                metric,
                forwarding_address,
                tag,
            })
        }
    })
}

impl Body {
    /// `id` and `options` are those of the header.
    pub(super) fn decode(
        bytes: &[u8],
        version: Version,
        function: Function,
        id: LinkStateId,
        options: Options,
    ) -> Result<Self, PacketError> {
        match (version, function) {
            (_, Function::Grace) => decode_grace(bytes),
            (Version::V4, Function::Router) => decode_router_v2(bytes),
            (Version::V4, _) => decode_v2(bytes, function, id, options),
            (Version::V6, _) => decode_v3(bytes, function),
        }
    }

    pub fn encode(&self, version: Version) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Self::Grace { seconds, address } = *self {
            let reason = (GRACE_REASON, 1, join_word(SOFTWARE_RESTART, 0));
            let address = address.map(|address| (GRACE_ADDRESS, 4, address.to_bits()));
            for (kind, length, value) in
                [(GRACE_PERIOD, 4, seconds), reason].into_iter().chain(address)
            {
                bytes.put_u16(kind);
                bytes.put_u16(length);
                bytes.put_u32(value);
            }
        } else if version == Version::V4 {
            self.encode_v2(&mut bytes);
        } else {
            self.encode_v3(&mut bytes);
        }
        bytes
    }

    fn encode_v2(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Router { flags, links, stubs, .. } => {
                bytes.extend([flags.bits(), 0]);
                bytes.put_u16((links.len() + stubs.len()).try_into().unwrap_or(u16::MAX));
                for link in links {
                    bytes.put_u32(if link.kind == LinkKind::Transit {
                        link.neighbour_interface.0
                    } else {
                        link.neighbour.0
                    });
                    bytes.put_u32(link.local);
                    bytes.put_u32(join_word(link.kind as u8, link.metric.into()));
                }
                for stub in stubs {
                    bytes.extend(
                        [stub.network.addr(), stub.network.netmask()].into_iter().flat_map(octets),
                    );
                    bytes.put_u32(join_word(V2_STUB_LINK, stub.metric.into()));
                }
            }
            Self::Network { network, routers, .. } => {
                bytes.extend(network.iter().flat_map(|network| octets(network.netmask())));
                bytes.extend(routers.iter().flat_map(|router| router.0.to_be_bytes()));
            }
            Self::InterAreaPrefix { network, metric, .. } => {
                bytes.extend(octets(network.netmask()));
                bytes.put_u32(join_word(0, *metric));
            }
            Self::InterAreaRouter { metric, .. } => bytes.put_u64(join_word(0, *metric).into()),
            Self::External(external) => {
                bytes.extend(octets(external.network.netmask()));
                bytes.put_u32(join_word(
                    if external.is_type_2 { V2_EXTERNAL_TYPE_2 } else { 0 },
                    external.metric,
                ));
                bytes.extend(octets(
                    external.forwarding_address.unwrap_or(Version::V4.unspecified()),
                ));
                bytes.put_u32(external.tag);
            }
            Self::Link { .. } | Self::IntraAreaPrefix { .. } | Self::Grace { .. } => {}
        }
    }

    fn encode_v3(&self, bytes: &mut Vec<u8>) {
        match self {
            Self::Router { flags, options, links, .. } => {
                bytes.put_u32(join_word(flags.bits(), options.bits()));
                for link in links {
                    let kind = join_word(link.kind as u8, link.metric.into());
                    bytes.extend(
                        [kind, link.local, link.neighbour_interface.0, link.neighbour.0]
                            .map(u32::to_be_bytes)
                            .as_flattened(),
                    );
                }
            }
            Self::Network { options, routers, .. } => {
                bytes.put_u32(options.bits());
                bytes.extend(routers.iter().flat_map(|router| router.0.to_be_bytes()));
            }
            &Self::InterAreaPrefix { network, options, metric } => {
                bytes.put_u32(join_word(0, metric));
                Prefix { network, options, metric: 0 }.encode(bytes);
            }
            Self::InterAreaRouter { router, options, metric } => {
                bytes.extend(
                    [options.bits(), join_word(0, *metric), router.0]
                        .map(u32::to_be_bytes)
                        .as_flattened(),
                );
            }
            &Self::External(External {
                network,
                options,
                is_type_2,
                metric,
                forwarding_address,
                tag,
            }) => {
                let flags = (u8::from(is_type_2) * V3_EXTERNAL_TYPE_2)
                    | (u8::from(forwarding_address.is_some()) * V3_HAS_FORWARDING_ADDRESS)
                    | (u8::from(tag != 0) * V3_HAS_TAG);
                bytes.put_u32(join_word(flags, metric));
                Prefix { network, options, metric: 0 }.encode(bytes);
                bytes.extend(forwarding_address.into_iter().flat_map(octets));
                if tag != 0 {
                    bytes.put_u32(tag);
                }
            }
            Self::Link { priority, options, address, prefixes } => {
                bytes.put_u32(join_word(*priority, options.bits()));
                bytes.extend(address.octets());
                bytes.put_u32(prefixes.len().try_into().unwrap_or(u32::MAX));
                for prefix in prefixes {
                    Prefix { metric: 0, ..*prefix }.encode(bytes);
                }
            }
            Self::IntraAreaPrefix { router, network, prefixes } => {
                let referenced =
                    if network.is_some() { Function::Network } else { Function::Router };
                bytes.put_u16(prefixes.len().try_into().unwrap_or(u16::MAX));
                bytes.put_u16(referenced.ls_type(Version::V6).0);
                bytes.put_u32(network.unwrap_or_default().0);
                bytes.put_u32(router.0);
                for prefix in prefixes {
                    prefix.encode(bytes);
                }
            }
            Self::Grace { .. } => {}
        }
    }
}

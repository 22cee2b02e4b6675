//! The addresses of an interface that the configuration does not name, and so the FEA does not report.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use nix::sys::socket::SockaddrStorage;

/// The addresses that the kernel has now on the interface that has `local`.
pub(super) fn networks_beside(local: IpAddr) -> io::Result<Vec<IpNet>> {
    let ip = |address: Option<SockaddrStorage>| {
        let address = address?;
        let ipv4 = address.as_sockaddr_in().map(|one| IpAddr::from(one.ip()));
        ipv4.or(address.as_sockaddr_in6().map(|one| one.ip().into()))
    };
    let all = nix::ifaddrs::getifaddrs()?.filter_map(|one| {
        Some((one.interface_name, IpNet::with_netmask(ip(one.address)?, ip(one.netmask)?).ok()?))
    });
    let all: Vec<_> = all.collect();

    let interface = all.iter().find(|one| one.1.addr() == local).map(|one| &one.0);
    Ok(all.iter().filter(|one| Some(&one.0) == interface).map(|one| one.1).collect())
}

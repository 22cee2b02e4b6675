//! What is said of a configuration that is accepted.

use std::net::{IpAddr, UdpSocket};

use rtrmgr_config::{Config, Diagnostics, Templates};

/// The warnings that `new` deserves on this host, and `old` does not.
pub(crate) fn of_change(templates: &Templates, old: &Config, new: &Config) -> Diagnostics {
    new.warnings(templates, old, |address: IpAddr| UdpSocket::bind((address, 0)).is_ok())
}

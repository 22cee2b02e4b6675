//! The checksums that several protocols use.

use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;

/// The Internet checksum (RFC 1071) of parts that follow each other, all but the last of an even
/// length. It is zero if they include a correct checksum.
pub fn internet(parts: &[&[u8]]) -> u16 {
    let sum = parts.iter().fold(Sum16BitWords::new(), |sum, part| sum.add_slice(part));
    sum.ones_complement().to_be()
}

/// The Internet checksum of a payload behind the pseudo-header of IPv4 or IPv6.
pub fn with_pseudo_header(
    source: IpAddr,
    destination: IpAddr,
    protocol: u8,
    payload: &[u8],
) -> u16 {
    let [source, destination] = [source, destination]
        .map(|address| match address {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => address.to_bits(),
        })
        .map(u128::to_be_bytes);
    // Zeros add nothing to the sum, so one layout serves both families.
    internet(&[&source, &destination, &payload.len().to_be_bytes(), &[0, protocol], payload])
}

/// The two running sums of Fletcher's checksum, modulo 255.
fn fletcher_sums(data: &[u8]) -> (u64, u64) {
    let (mut first, mut second) = (0, 0);
    for &byte in data {
        first += u64::from(byte);
        second += first;
    }
    (first % 255, second % 255)
}

/// Whether data has a correct Fletcher checksum (RFC 905, annex B) in it.
pub fn is_fletcher_valid(data: &[u8]) -> bool {
    fletcher_sums(data) == (0, 0)
}

/// Writes the Fletcher checksum of the data into its two bytes at `offset`.
pub fn set_fletcher(data: &mut [u8], offset: usize) {
    data[offset..offset + 2].fill(0);
    let (first, second) = fletcher_sums(data);
    let bytes_after = (data.len() - offset - 1) as u64;
    let x = (bytes_after * first + 255 - second) % 255;
    let y = (2 * 255 - first - x) % 255;
    for (place, value) in data[offset..].iter_mut().zip([x, y]) {
        // A checksum of zero would mean that there is none, and 255 is the same modulo 255.
        *place = u8::try_from(value).ok().filter(|&value| value != 0).unwrap_or(u8::MAX);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_internet_checksum_is_that_of_the_rfcs_example() {
        let (first, second) = ([0x00, 0x01, 0xf2, 0x03], [0xf4, 0xf5, 0xf6, 0xf7]);
        assert_eq!(internet(&[&first, &second]), !0xddf2);
    }

    #[test]
    fn a_fletcher_checksum_notices_two_swapped_bytes() {
        let mut data: Vec<u8> = (0..=255).cycle().take(1000).collect();
        set_fletcher(&mut data, 14);
        assert!(is_fletcher_valid(&data));
        data.swap(100, 101);
        assert!(!is_fletcher_valid(&data));
    }
}

//! The types of configured values, and the operators that may stand before them.

use std::fmt::{self, Display};
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use compact_str::{CompactString, ToCompactString, format_compact};
use ipnet::{Ipv4Net, Ipv6Net};

macro_rules! types {
    ($($variant:ident $name:literal $expected:literal,)*) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Type {
            $($variant,)*
        }

        impl Type {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            /// As templates write it.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// What a value looks like, for an error message.
            pub fn expected(self) -> &'static str {
                match self { $(Self::$variant => $expected,)* }
            }
        }
    };
}

types! {
    Txt "txt" "text",
    Bool "bool" "true or false",
    Toggle "toggle" "true or false",
    I32 "i32" "a whole number from -2147483648 to 2147483647",
    U32 "u32" "a whole number from 0 to 4294967295",
    U64 "u64" "a whole number from 0 to 18446744073709551615",
    U32Range "u32range" "a number, or a range such as 1..10",
    U64Range "u64range" "a number, or a range such as 1..10",
    Ipv4 "ipv4" "an IPv4 address such as 192.0.2.1",
    Ipv4Net "ipv4net" "an IPv4 prefix such as 192.0.2.0/24",
    Ipv4Range "ipv4range" "an IPv4 address, or a range such as 192.0.2.1..192.0.2.9",
    Ipv6 "ipv6" "an IPv6 address such as 2001:db8::1",
    Ipv6Net "ipv6net" "an IPv6 prefix such as 2001:db8::/32",
    Ipv6Range "ipv6range" "an IPv6 address, or a range such as 2001:db8::1..2001:db8::9",
    MacAddr "macaddr" "a MAC address such as 02:00:00:00:00:01",
    Com32 "com32" "a community such as 65001:1, or a number",
    UrlFile "url_file" "a URL that starts with file://",
    UrlFtp "url_ftp" "a URL that starts with ftp://",
    UrlHttp "url_http" "a URL that starts with http://",
    UrlTftp "url_tftp" "a URL that starts with tftp://",
}

fn canonical<T: FromStr + Display>(text: &str) -> Option<CompactString> {
    text.parse::<T>().ok().map(|value| value.to_compact_string())
}

fn range<T: FromStr + Display + Ord>(text: &str) -> Option<CompactString> {
    let (low, high) = text.split_once("..").unwrap_or((text, text));
    let (low, high) = (low.parse::<T>().ok()?, high.parse::<T>().ok()?);
    (low <= high).then(|| {
        if low == high { low.to_compact_string() } else { format_compact!("{low}..{high}") }
    })
}

/// The address goes through the standard parser, which refuses octets that might be octal.
fn prefix<A: FromStr>(text: &str) -> Option<(A, u8)> {
    let (address, length) = text.split_once('/')?;
    Some((address.parse().ok()?, length.parse().ok()?))
}

fn mac(text: &str) -> Option<CompactString> {
    let octet = |part: &str| {
        let digits = part.len() <= 2 && part.bytes().all(|byte| byte.is_ascii_hexdigit());
        u8::from_str_radix(part, 16).ok().filter(|_| digits).map(|octet| format!("{octet:02x}"))
    };
    let octets: Vec<String> = text.splitn(7, [':', '-']).map(octet).collect::<Option<_>>()?;
    (octets.len() == 6).then(|| octets.join(":").into())
}

pub(crate) fn community(text: &str) -> Option<u32> {
    match text.split_once(':') {
        Some((high, low)) => {
            Some(u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?))
        }
        None => text.parse().ok(),
    }
}

impl Type {
    pub(crate) fn named(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|kind| kind.name() == name)
    }

    pub fn is_boolean(self) -> bool {
        matches!(self, Self::Bool | Self::Toggle)
    }

    /// The one spelling of a value of this type, so that equal values are equal text.
    pub fn canonical(self, text: &str) -> Option<CompactString> {
        let url = |scheme| {
            text.strip_prefix(scheme).filter(|rest: &&str| !rest.is_empty()).map(|_| text.into())
        };
        match self {
            Self::Txt => (!text.contains('\0')).then(|| text.into()),
            Self::Bool | Self::Toggle => canonical::<bool>(&text.to_ascii_lowercase()),
            Self::I32 => canonical::<i32>(text),
            Self::U32 => canonical::<u32>(text),
            Self::U64 => canonical::<u64>(text),
            Self::U32Range => range::<u32>(text),
            Self::U64Range => range::<u64>(text),
            Self::Ipv4 => canonical::<Ipv4Addr>(text),
            Self::Ipv6 => canonical::<Ipv6Addr>(text),
            Self::Ipv4Range => range::<Ipv4Addr>(text),
            Self::Ipv6Range => range::<Ipv6Addr>(text),
            Self::Ipv4Net => prefix(text).and_then(|(address, length)| {
                Some(Ipv4Net::new(address, length).ok()?.trunc().to_compact_string())
            }),
            Self::Ipv6Net => prefix(text).and_then(|(address, length)| {
                Some(Ipv6Net::new(address, length).ok()?.trunc().to_compact_string())
            }),
            Self::MacAddr => mac(text),
            Self::Com32 => community(text)
                .map(|number| format_compact!("{}:{}", number >> 16, number & 0xffff)),
            Self::UrlFile => url("file://"),
            Self::UrlFtp => url("ftp://"),
            Self::UrlHttp => url("http://"),
            Self::UrlTftp => url("tftp://"),
        }
    }
}

/// Each operator's spellings. The first is the one that we write.
const OPERATORS: [&[&str]; 32] = [
    &[":", "="],
    &["=="],
    &["!="],
    &["<"],
    &["<="],
    &[">"],
    &[">="],
    &["exact"],
    &["not"],
    &["longer"],
    &["shorter"],
    &["orlonger"],
    &["orshorter"],
    &["+", "add"],
    &["-", "sub"],
    &["*", "mul"],
    &["/", "div"],
    &["<<", "lshift"],
    &[">>", "rshift"],
    &["&", "bit_and"],
    &["|", "bit_or"],
    &["^", "bit_xor"],
    &["+="],
    &["-="],
    &["*="],
    &["/="],
    &["<<="],
    &[">>="],
    &["&="],
    &["|="],
    &["^="],
    &["del"],
];

/// What stands between a name and its value. Only policy terms use any but `:`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Operator(u8);

impl Operator {
    pub const ASSIGN: Self = Self(0);

    fn spellings() -> impl Iterator<Item = (Self, &'static str)> {
        (0..)
            .zip(OPERATORS)
            .flat_map(|(index, all)| all.iter().map(move |&spelling| (Self(index), spelling)))
    }

    pub(crate) fn named(text: &str) -> Option<Self> {
        Self::spellings().find(|(_, spelling)| *spelling == text).map(|(operator, _)| operator)
    }

    /// The operator in symbols that `text` starts with, and its length.
    pub(crate) fn leading(text: &str) -> Option<(Self, usize)> {
        if text.starts_with(':') {
            return Some((Self::ASSIGN, 1));
        }
        let symbols =
            Self::spellings().filter(|(_, spelling)| !spelling.starts_with(char::is_alphabetic));
        let found = symbols.filter(|(_, spelling)| text.starts_with(spelling));
        found.map(|(operator, spelling)| (operator, spelling.len())).max_by_key(|found| found.1)
    }

    pub fn as_str(self) -> &'static str {
        OPERATORS[usize::from(self.0)][0]
    }
}

impl Display for Operator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

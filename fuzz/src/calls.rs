//! XRLs in their forms, and the files that declare them.

use std::fmt::{Debug, Display};
use std::str::FromStr;
use std::sync::LazyLock;

use tempfile::NamedTempFile;
use xrl::atom::binary::ArgReader;
use xrl::finder::message::Message;
use xrl::transport::stcp::Frame;
use xrl::{Args, Xrl};

/// Whatever is understood can be written, and then reads as the same.
fn reads_back<T: FromStr<Err: Debug> + Display>(bytes: &[u8]) {
    if let Ok(read) = String::from_utf8_lossy(bytes).parse::<T>() {
        let written = read.to_string();
        assert_eq!(written.parse::<T>().unwrap().to_string(), written);
    }
}

pub(crate) fn xrl(bytes: &[u8]) {
    reads_back::<Xrl>(bytes);
}

pub(crate) fn finder(bytes: &[u8]) {
    reads_back::<Message>(bytes);
}

pub(crate) fn stcp(bytes: &[u8]) {
    // A frame's lengths would have to agree with every change, so bare arguments count too.
    let bytes = Frame::parse(bytes).ok().flatten().map_or(bytes, |frame| frame.args);
    if let Ok(args) = Args::from_bytes(bytes) {
        let written = args.to_bytes();
        assert_eq!(Args::from_bytes(&written).unwrap().to_bytes(), written);
        drop(args.to_string());
    }
    // As the stubs read.
    if let Ok(mut reader) = ArgReader::new(bytes) {
        drop(reader.take::<Vec<u32>>("a"));
        drop(reader.take::<&str>("b"));
        drop(reader.take::<Vec<xrl::Ipv6Net>>("c"));
        drop(reader.finish());
    }
}

pub(crate) fn xif(bytes: &[u8]) {
    static FILE: LazyLock<NamedTempFile> = LazyLock::new(|| NamedTempFile::new().unwrap());
    // It would read this host's files.
    if bytes.contains(&b'/') && String::from_utf8_lossy(bytes).lines().any(includes_a_path) {
        return;
    }
    std::fs::write(FILE.path(), bytes).unwrap();
    if let Ok(specification) = xrl_gen::Generator::new().read([FILE.path()]) {
        specification.to_rust().unwrap();
    }
}

fn includes_a_path(line: &str) -> bool {
    line.split_once("include").is_some_and(|(_, name)| name.contains('/'))
}

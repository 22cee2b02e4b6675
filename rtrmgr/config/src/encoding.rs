//! From a file's bytes to text, however an editor has saved it.

use crate::limits::FILE_BYTES;
use crate::{Diagnostic, Place};

/// What Windows puts at 0x80 to 0x9f, where Latin-1 has nothing printable.
const WINDOWS_1252: &str = "€\u{81}‚ƒ„…†‡ˆ‰Š‹Œ\u{8d}Ž\u{8f}\u{90}‘’“”•–—˜™š›œ\u{9d}žŸ";

/// Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and any line endings. Bytes
/// that are not UTF-8 are taken as Latin-1.
pub fn decode(bytes: &[u8]) -> Result<String, Diagnostic> {
    if bytes.len() > FILE_BYTES {
        return Err(Diagnostic::new(
            Place::default(),
            format_args!("the file is over {} MiB", FILE_BYTES >> 20),
        ));
    }
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0xff, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0xff, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=0xff, 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0xff, ..] => utf16(bytes, u16::from_be_bytes),
        _ => Some(utf8_or_latin1(bytes)),
    };
    let text = text.filter(|text| !text.contains('\0')).ok_or_else(|| {
        Diagnostic::new(Place { line: 1, column: 1 }, "the file is not text, or is cut short")
            .help("save it as UTF-8")
    })?;
    // DOS ends a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(if text.contains('\r') {
        text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
    } else {
        text.into()
    })
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    units.iter().map(|&bytes| char::from_u32(unit(bytes))).collect()
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let (units, []) = bytes.as_chunks() else { return None };
    char::decode_utf16(units.iter().map(|&bytes| unit(bytes))).map(Result::ok).collect()
}

fn utf8_or_latin1(bytes: &[u8]) -> String {
    let latin1 = |&byte: &u8| {
        let windows =
            byte.checked_sub(0x80).and_then(|offset| WINDOWS_1252.chars().nth(offset.into()));
        windows.unwrap_or(byte.into())
    };
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().map(latin1));
    }
    text
}

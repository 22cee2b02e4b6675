//! Finding the kernel's functions, and the fields of its structures, in its BTF.
//!
//! aya parses BTF too, but keeps a structure's members private.

use anyhow::Context;

const KERNEL_BTF: &str = "/sys/kernel/btf/vmlinux";
const MAGIC: u16 = 0xeb9f;
const STRUCT: u32 = 4;
const UNION: u32 = 5;
const FUNC: u32 = 12;
/// Anonymous structures and unions are searched to this depth.
const MAX_DEPTH: usize = 8;

type Word = [u8; 4];

/// A `struct btf_type`, with the words that follow it.
struct Type<'a> {
    name: u32,
    kind: u32,
    size: u32,
    details: &'a [Word],
}

pub(super) struct Btf<'a> {
    /// The type with id 1 comes first.
    types: Vec<Type<'a>>,
    strings: &'a [u8],
}

pub(super) fn read_kernel() -> anyhow::Result<Vec<u8>> {
    std::fs::read(KERNEL_BTF).with_context(|| format!("cannot read {KERNEL_BTF}"))
}

impl<'a> Btf<'a> {
    /// Parses what [`read_kernel`] has returned.
    pub(super) fn of_kernel(bytes: &'a [u8]) -> anyhow::Result<Self> {
        Self::parse(bytes).with_context(|| format!("cannot parse {KERNEL_BTF}"))
    }

    fn parse(bytes: &'a [u8]) -> Option<Self> {
        let (header, _) = bytes.as_chunks().0.split_first_chunk::<6>()?;
        let [_, header_bytes, types_at, type_bytes, strings_at, string_bytes] =
            header.map(|word| u32::from_ne_bytes(word) as usize);
        let body = bytes.get(header_bytes..).filter(|_| bytes.starts_with(&MAGIC.to_ne_bytes()))?;
        let strings = body.get(strings_at..)?.get(..string_bytes)?;

        let (mut types, mut rest) =
            (Vec::new(), body.get(types_at..)?.get(..type_bytes)?.as_chunks().0);
        while let Some((head, tail)) = rest.split_first_chunk::<3>() {
            let [name, info, size] = head.map(u32::from_ne_bytes);
            let (kind, count) = (info >> 24 & 0x1f, (info & 0xffff) as usize);
            let (details, next) = tail.split_at_checked(detail_words(kind, count)?)?;
            types.push(Type { name, kind, size, details });
            rest = next;
        }
        Some(Self { types, strings })
    }

    /// The id by which a program calls a function.
    pub(super) fn function_id(&self, name: &str) -> anyhow::Result<usize> {
        let is_it = |one: &Type<'_>| one.kind == FUNC && self.is_named(one.name, name);
        let position = self.types.iter().position(is_it);
        Ok(1 + position.with_context(|| format!("the kernel has no function {name}"))?)
    }

    /// The size of a structure in bytes.
    pub(super) fn size(&self, structure: &str) -> anyhow::Result<u64> {
        Ok(self.structure(structure)?.size.into())
    }

    /// The offset of a structure's member in bytes.
    pub(super) fn offset(&self, structure: &str, member: &str) -> anyhow::Result<u64> {
        let bits = self.bit_offset(self.structure(structure)?, member, MAX_DEPTH);
        Ok(bits.with_context(|| format!("the kernel's struct {structure} has no {member}"))? / 8)
    }

    fn structure(&self, name: &str) -> anyhow::Result<&Type<'a>> {
        let found =
            self.types.iter().find(|one| one.kind == STRUCT && self.is_named(one.name, name));
        found.with_context(|| format!("the kernel's BTF has no struct {name}"))
    }

    fn bit_offset(&self, parent: &Type<'_>, member: &str, depth: usize) -> Option<u64> {
        parent.details.as_chunks::<3>().0.iter().find_map(|words| {
            let [name, id, offset] = words.map(u32::from_ne_bytes);
            // The high byte holds the width of a bit field.
            let offset = u64::from(offset & 0x00ff_ffff);
            if name != 0 {
                return self.is_named(name, member).then_some(offset);
            }
            let inner = self.types.get((id as usize).checked_sub(1)?)?;
            let inner = Some(inner).filter(|inner| matches!(inner.kind, STRUCT | UNION))?;
            Some(offset + self.bit_offset(inner, member, depth.checked_sub(1)?)?)
        })
    }

    fn is_named(&self, offset: u32, name: &str) -> bool {
        let rest =
            self.strings.get(offset as usize..).and_then(|at| at.strip_prefix(name.as_bytes()));
        rest.is_some_and(|rest| rest.first() == Some(&0))
    }
}

/// How many words follow a type of this kind that has `count` members. The kinds are `BTF_KIND_*`.
fn detail_words(kind: u32, count: usize) -> Option<usize> {
    match kind {
        2 | 7..=12 | 16 | 18 => Some(0),
        1 | 14 | 17 => Some(1),
        3 => Some(3),
        6 | 13 => Some(2 * count),
        STRUCT | UNION | 15 | 19 => Some(3 * count),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `struct outer { int a; union { int b; }; }`
    fn example() -> Vec<u8> {
        let strings = b"\0outer\0a\0b\0";
        let int = [0, 1 << 24, 4, 32];
        let union = [0, UNION << 24 | 1, 4, 9, 1, 0];
        let outer = [1, STRUCT << 24 | 2, 8, 7, 1, 0, 0, 2, 32];
        let types: Vec<u32> = [&int[..], &union, &outer].concat();
        let words = [24, 0, 19 * 4, 19 * 4, 11].into_iter().chain(types).flat_map(u32::to_ne_bytes);
        MAGIC.to_ne_bytes().into_iter().chain([1, 0]).chain(words).chain(*strings).collect()
    }

    #[test]
    fn a_member_is_found_within_an_anonymous_union() {
        let bytes = example();
        let btf = Btf::parse(&bytes).unwrap();
        assert_eq!([btf.offset("outer", "a").unwrap(), btf.offset("outer", "b").unwrap()], [0, 4]);
        assert_eq!(btf.size("outer").unwrap(), 8);
        assert_eq!(
            btf.offset("out", "a").unwrap_err().to_string(),
            "the kernel's BTF has no struct out"
        );
    }

    #[test]
    fn a_file_that_is_cut_short_is_refused() {
        let bytes = example();
        assert!((0..bytes.len()).all(|length| Btf::parse(&bytes[..length]).is_none()));
    }
}

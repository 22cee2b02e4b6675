//! Copies of the program that are each bound to one port, and share the first one's maps.
//!
//! Only such a program may ask the driver for the VLAN tag that the NIC has stripped. aya can neither
//! bind a program nor link it to a function of the kernel.

use std::collections::BTreeMap;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use anyhow::{Context, ensure};
use aya::Ebpf;
use aya::maps::Map;
use aya_obj::Object;
use aya_obj::generated::{
    BPF_CALL, BPF_F_XDP_DEV_BOUND_ONLY, BPF_F_XDP_HAS_FRAGS, BPF_JMP, BPF_PSEUDO_KFUNC_CALL,
    bpf_attach_type, bpf_cmd, bpf_func_info, bpf_insn, bpf_prog_type,
};
use fea_ebpf::vlan::STRIPPED_TAG_HELPER;

use super::btf::{self, Btf};
use super::sys;
use crate::kernel::IfIndex;

const GET_VLAN_TAG: &str = "bpf_xdp_metadata_rx_vlan_tag";

pub(super) struct Binder {
    object: &'static [u8],
    maps: BTreeMap<String, OwnedFd>,
    /// What every copy is made of, once the first has been needed.
    linked: Option<Linked>,
}

struct Linked {
    instructions: Vec<bpf_insn>,
    /// The program's BTF, and the type of each function in it. The kernel needs them for `bpf_loop`.
    btf: OwnedFd,
    functions: Vec<bpf_func_info>,
}

impl Binder {
    /// `loaded` must come from `object`, and still have all its maps.
    pub(super) fn new(object: &'static [u8], loaded: &Ebpf) -> Self {
        let descriptor = |(name, map): (&str, &Map)| match map {
            Map::Array(data)
            | Map::ArrayOfMaps(data)
            | Map::HashMap(data)
            | Map::LpmTrie(data)
            | Map::PerCpuArray(data)
            | Map::PerCpuHashMap(data)
            | Map::RingBuf(data) => {
                Some((name.to_owned(), data.fd().as_fd().try_clone_to_owned().ok()?))
            }
            _ => None,
        };
        Self { object, maps: loaded.maps().filter_map(descriptor).collect(), linked: None }
    }

    pub(super) fn map(&self, name: &str) -> Option<&OwnedFd> {
        self.maps.get(name)
    }

    /// Loads a copy that can be attached only to `port`, in native mode.
    pub(super) fn load(&mut self, port: IfIndex) -> anyhow::Result<OwnedFd> {
        let linked = match &self.linked {
            Some(linked) => linked,
            None => self
                .linked
                .insert(self.link().inspect(|_| super::program::release_loader_memory())?),
        };

        let mut request = sys::attributes();
        // SAFETY: any bytes are a value of this member, which consists of integers.
        let load = unsafe { &mut request.__bindgen_anon_3 };
        load.prog_type = bpf_prog_type::BPF_PROG_TYPE_XDP as u32;
        load.expected_attach_type = bpf_attach_type::BPF_XDP as u32;
        load.prog_flags = BPF_F_XDP_HAS_FRAGS | BPF_F_XDP_DEV_BOUND_ONLY;
        load.prog_ifindex = port.0;
        load.insns = sys::address(&linked.instructions);
        load.insn_cnt = linked.instructions.len().try_into()?;
        load.prog_btf_fd = sys::number(&linked.btf);
        load.func_info = sys::address(&linked.functions);
        load.func_info_cnt = linked.functions.len().try_into()?;
        load.func_info_rec_size = size_of::<bpf_func_info>().try_into()?;
        load.license = sys::address(c"Dual MIT/GPL".to_bytes_with_nul());
        for (place, byte) in load.prog_name.iter_mut().zip(fea_ebpf::PROGRAM.bytes()) {
            *place = libc::c_char::from_ne_bytes([byte]);
        }
        // SAFETY: the instructions, the functions and the licence outlive the call, which returns a descriptor.
        let loaded = unsafe { sys::open(bpf_cmd::BPF_PROG_LOAD, &mut request) };
        loaded.context("the kernel refuses the program that reads VLAN tags from metadata")
    }

    /// The program's instructions, with its maps and the kernel's function filled in.
    fn link(&self) -> anyhow::Result<Linked> {
        let mut object = Object::parse(self.object)?;
        let btf = load_btf(&mut object)?;
        let definitions = std::mem::take(&mut object.maps);
        let maps = definitions.iter().filter_map(|(name, definition)| {
            Some((name.as_str(), self.maps.get(name)?.as_raw_fd(), definition))
        });
        let text_sections = object.functions.keys().map(|(section, _)| *section).collect();
        object.relocate_maps(maps, &text_sections)?;
        object.relocate_calls(&text_sections)?;

        let program = object.programs.get(fea_ebpf::PROGRAM);
        let function = program.and_then(|program| object.functions.remove(&program.function_key()));
        let function = function.context("the XDP object lacks its program")?;
        let (mut instructions, functions) = (function.instructions, function.func_info.func_info);

        let function_id = Btf::of_kernel(&btf::read_kernel()?)?.function_id(GET_VLAN_TAG)?;
        let mut calls = instructions.iter_mut().filter(|one| asks_for_tag(**one)).peekable();
        ensure!(calls.peek().is_some(), "the XDP program never asks for a tag");
        for call in calls {
            call.set_src_reg(BPF_PSEUDO_KFUNC_CALL.try_into()?);
            call.imm = function_id.try_into()?;
        }
        Ok(Linked { instructions, btf, functions })
    }
}

fn load_btf(object: &mut Object) -> anyhow::Result<OwnedFd> {
    let features = aya::features().btf().context("the kernel takes no BTF")?;
    let btf =
        object.fixup_and_sanitize_btf(features)?.context("the XDP object lacks BTF")?.to_bytes();

    let mut request = sys::attributes();
    // SAFETY: any bytes are a value of this member, which consists of integers.
    let load = unsafe { &mut request.__bindgen_anon_7 };
    (load.btf, load.btf_size) = (sys::address(&btf), btf.len().try_into()?);
    // SAFETY: the bytes outlive the call, which returns a descriptor.
    unsafe { sys::open(bpf_cmd::BPF_BTF_LOAD, &mut request) }
        .context("the kernel refuses the program's BTF")
}

fn asks_for_tag(instruction: bpf_insn) -> bool {
    let calls_helper =
        u32::from(instruction.code) == BPF_JMP | BPF_CALL && instruction.src_reg() == 0;
    calls_helper && instruction.imm == i32::from(STRIPPED_TAG_HELPER)
}

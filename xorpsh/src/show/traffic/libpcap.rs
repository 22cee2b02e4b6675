//! Compiling tcpdump's filter expressions with libpcap itself.
//!
//! The library is loaded only when a filter is given, so nothing else needs it.

use std::ffi::{CStr, CString, c_char, c_int, c_uint, c_void};
use std::ptr::{NonNull, null_mut};

use anyhow::{Context, anyhow, bail, ensure};
use nix::libc::{RTLD_NOW, dlopen, dlsym, sock_filter};

/// Debian has a name of its own for the library.
const NAMES: [&CStr; 2] = [c"libpcap.so.1", c"libpcap.so.0.8"];
const DLT_EN10MB: c_int = 1;
const SNAP_LENGTH: c_int = 262_144;
const PCAP_NETMASK_UNKNOWN: u32 = u32::MAX;

/// A `struct bpf_program`.
#[repr(C)]
struct BpfProgram {
    length: c_uint,
    instructions: *mut sock_filter,
}

/// A `pcap_t *`.
type Handle = *mut c_void;

struct Libpcap {
    open_dead: unsafe extern "C" fn(c_int, c_int) -> Handle,
    compile: unsafe extern "C" fn(Handle, *mut BpfProgram, *const c_char, c_int, u32) -> c_int,
    geterr: unsafe extern "C" fn(Handle) -> *const c_char,
    freecode: unsafe extern "C" fn(*mut BpfProgram),
    close: unsafe extern "C" fn(Handle),
}

/// Finds a function in a library that stays loaded.
///
/// # Safety
///
/// `F` must be the type of a pointer to that function.
unsafe fn function<F>(library: NonNull<c_void>, name: &CStr) -> anyhow::Result<F> {
    // SAFETY: the handle is from `dlopen`, and the name ends with a zero.
    let address = unsafe { dlsym(library.as_ptr(), name.as_ptr()) };
    ensure!(!address.is_null(), "libpcap lacks {}", name.to_string_lossy());
    // SAFETY: the caller vouches for the type.
    Ok(unsafe { std::mem::transmute_copy(&address) })
}

impl Libpcap {
    fn load() -> anyhow::Result<Self> {
        // SAFETY: the name ends with a zero, and loading libpcap has no effect on our state.
        let open = |name: &CStr| NonNull::new(unsafe { dlopen(name.as_ptr(), RTLD_NOW) });
        let library = NAMES.into_iter().find_map(open);
        let library = library.context("a filter needs libpcap; on Debian, install libpcap0.8")?;
        // SAFETY: the fields have the types that `pcap/pcap.h` declares.
        unsafe {
            Ok(Self {
                open_dead: function(library, c"pcap_open_dead")?,
                compile: function(library, c"pcap_compile")?,
                geterr: function(library, c"pcap_geterr")?,
                freecode: function(library, c"pcap_freecode")?,
                close: function(library, c"pcap_close")?,
            })
        }
    }

    fn compile(&self, expression: &str) -> anyhow::Result<Vec<u64>> {
        const OPTIMISE: c_int = 1;

        let text = CString::new(expression)?;
        let mut program = BpfProgram { length: 0, instructions: null_mut() };
        // SAFETY: the handle is used between its opening and its closing, and the program and the
        // error's text are copied before they are freed.
        unsafe {
            let handle = (self.open_dead)(DLT_EN10MB, SNAP_LENGTH);
            ensure!(!handle.is_null(), "libpcap has run out of memory");
            let (output, netmask) = (&raw mut program, PCAP_NETMASK_UNKNOWN);
            let result = if (self.compile)(handle, output, text.as_ptr(), OPTIMISE, netmask) == 0 {
                let all = std::slice::from_raw_parts(program.instructions, program.length as usize);
                Ok(all.iter().copied().map(bits).collect())
            } else {
                Err(anyhow!("{}", CStr::from_ptr((self.geterr)(handle)).to_string_lossy()))
            };
            (self.freecode)(output);
            (self.close)(handle);
            result
        }
    }
}

/// An instruction as `capture/0.1` takes it.
fn bits(sock_filter { code, jt, jf, k }: sock_filter) -> u64 {
    u64::from(code) << 48 | u64::from(jt) << 40 | u64::from(jf) << 32 | u64::from(k)
}

/// An expression that applies `expression` behind up to two VLAN tags.
fn behind_tags(expression: &str) -> String {
    let is_untagged = |at: u8| format!("ether[{at}:2] != 0x8100 and ether[{at}:2] != 0x88a8");
    // Each `vlan` moves the offsets of all that follows it.
    let (none, one) = (is_untagged(12), is_untagged(16));
    format!(
        "({none} and ({expression})) or \
         (vlan and (({one} and ({expression})) or (vlan and ({expression}))))"
    )
}

/// Compiles an expression to classic BPF. Unless it speaks of VLANs, it looks behind their tags.
pub(super) fn compile(expression: &str) -> anyhow::Result<Vec<u64>> {
    let library = Libpcap::load()?;
    let plain = match library.compile(expression) {
        Ok(plain) => plain,
        Err(error) => bail!("bad filter: {error}\n  help: see \"man pcap-filter\""),
    };
    // These keywords move the offsets too, so an expression with one cannot be repeated.
    let is_about_layers = expression
        .split(|c: char| !c.is_ascii_alphanumeric())
        .any(|word| ["vlan", "mpls", "pppoes", "geneve", "vxlan"].contains(&word));
    if is_about_layers {
        return Ok(plain);
    }
    Ok(library.compile(&behind_tags(expression)).unwrap_or(plain))
}

//! Builds the eBPF programs, which the FEA carries inside itself.

fn main() -> Result<(), ebpf_toolchain::Error> {
    ["xorpedo", "tracing"].into_iter().try_for_each(ebpf_toolchain::build_script)
}

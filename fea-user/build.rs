//! Builds the XDP program, which the FEA carries inside itself.

fn main() -> Result<(), ebpf_toolchain::Error> {
    ebpf_toolchain::build_script("xorpedo")
}

//! Builds the eBPF programs that measure forwarders.

fn main() -> Result<(), ebpf_toolchain::Error> {
    ebpf_toolchain::build_script("harness")
}

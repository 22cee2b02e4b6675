//! Loading and asking the programs that look into the kernel.

use anyhow::Context;
use aya::maps::{Array, MapData, MapError, PerCpuHashMap};
use aya::programs::{RawTracePoint, TestRun, TestRunOptions, Xdp};
use aya::{Ebpf, EbpfLoader};
use fea_ebpf::tracing::{DeviceState, LossKey, Offsets};
use xrl::process::Namespace;

use super::btf::{self, Btf};
use super::program::{LoadError, release_loader_memory};
use crate::kernel::IfIndex;

static OBJECT: &[u8] = aya::include_bytes_aligned!(concat!(env!("OUT_DIR"), "/tracing"));

const INSPECT_DEVICE: &str = "inspect_device";
/// Each has a program of the same name.
const TRACEPOINTS: [&str; 3] = ["xdp_redirect_err", "xdp_devmap_xmit", "xdp_exception"];

/// Counts lost frames for as long as it exists.
pub(crate) struct Tracer {
    ebpf: Ebpf,
    device: Array<MapData, [u64; 6]>,
    losses: PerCpuHashMap<MapData, [u32; 3], u64>,
}

impl Tracer {
    pub(crate) fn load() -> anyhow::Result<Self> {
        let (offsets, cookie) = (offsets()?.words(), Namespace::current()?.cookie());
        let mut ebpf = EbpfLoader::new()
            .btf(None)
            .override_global("OFFSETS", &offsets, true)
            .override_global("NAMESPACE", &cookie, true)
            .load(OBJECT)?;

        program::<Xdp>(&mut ebpf, INSPECT_DEVICE)?.load().map_err(LoadError::from_loading)?;
        for name in TRACEPOINTS {
            let program = program::<RawTracePoint>(&mut ebpf, name)?;
            program.load().map_err(LoadError::from_loading)?;
            program
                .attach(name)
                .with_context(|| format!("cannot attach to the tracepoint {name}"))?;
        }

        release_loader_memory();

        let mut map = |name| ebpf.take_map(name).with_context(|| format!("there is no map {name}"));
        Ok(Self { device: map("DEVICE")?.try_into()?, losses: map("LOSSES")?.try_into()?, ebpf })
    }

    /// Returns nothing if the device has gone.
    pub(crate) fn inspect(&mut self, device: IfIndex) -> Option<DeviceState> {
        const XDP_PASS: u32 = 2;
        const FRAME_BYTES: u8 = 64;

        // This is a `struct xdp_md`, which gives the frame's end and then the device.
        let context = [0, FRAME_BYTES.into(), 0, device.0, 0, 0].map(u32::to_ne_bytes);
        let options = TestRunOptions {
            data_in: Some(&[0; FRAME_BYTES as usize]),
            ctx_in: Some(context.as_flattened()),
            ..TestRunOptions::new()
        };
        let run = program::<Xdp>(&mut self.ebpf, INSPECT_DEVICE).ok()?.test_run(options).ok()?;

        let [uppers, has_rx_handler, peer_polls, peer_features, peer_vlans @ ..] =
            self.device.get(&0, 0).ok()?;
        let state = DeviceState { uppers, has_rx_handler, peer_polls, peer_features, peer_vlans };
        (run.return_value == XDP_PASS).then_some(state)
    }

    /// The frames lost so far. The kernel may forget a kind of loss, which then starts from zero.
    pub(crate) fn losses(&self) -> Result<Vec<(LossKey, u64)>, MapError> {
        let total = |entry: Result<_, MapError>| {
            let ([ingress, egress, errno], per_cpu): (_, aya::maps::PerCpuValues<u64>) = entry?;
            Ok((LossKey { ingress, egress, errno }, per_cpu.iter().sum()))
        };
        self.losses.iter().map(total).collect()
    }
}

fn program<'a, P>(ebpf: &'a mut Ebpf, name: &str) -> anyhow::Result<&'a mut P>
where
    &'a mut P: TryFrom<&'a mut aya::programs::Program, Error = aya::programs::ProgramError>,
{
    Ok(ebpf.program_mut(name).with_context(|| format!("there is no program {name}"))?.try_into()?)
}

fn offsets() -> anyhow::Result<Offsets> {
    const NETDEV_ALIGN: u64 = 32;
    const XDP_MODE_DRV: u64 = 1;

    let bytes = btf::read_kernel()?;
    let btf = Btf::of_kernel(&bytes)?;
    let device = |member| btf.offset("net_device", member);
    let vlans = || {
        let arrays =
            btf.offset("vlan_info", "grp")? + btf.offset("vlan_group", "vlan_devices_arrays")?;
        anyhow::Ok((device("vlan_info")?, arrays))
    };
    let (device_vlans, vlan_arrays) = vlans().unwrap_or_default();
    Ok(Offsets {
        buffer_queue: btf.offset("xdp_buff", "rxq")?,
        queue_device: btf.offset("xdp_rxq_info", "dev")?,
        device_index: device("ifindex")?,
        device_namespace: device("nd_net")?,
        // The list of upper devices is the first in `adj_list`.
        device_uppers: device("adj_list")?,
        device_rx_handler: device("rx_handler")?,
        device_features: device("features")?,
        device_native_xdp: device("xdp_state")? + XDP_MODE_DRV * btf.size("bpf_xdp_entity")?,
        device_vlans,
        vlan_arrays,
        device_private: btf.size("net_device")?.next_multiple_of(NETDEV_ALIGN),
        namespace_cookie: btf.offset("net", "net_cookie")?,
    })
}

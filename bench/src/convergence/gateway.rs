//! What a stream through a virtual gateway loses when the link of the VRRP master is cut.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use anyhow::ensure;

use super::Bench;
use crate::lab::{CONFIG, FAR_ADDRESSES, Lab, Namespace, Router, wait_for};

const STREAM_TIME: Duration = Duration::from_secs(3);

fn block(priority: u8) -> String {
    format!(
        "protocols vrrp interface r0 vif r0 vrid 1 {{ priority {priority}; interval-ms 100; ip 10.0.1.254 {{ }} }}"
    )
}

/// Gives the lab a second router between its hosts, and makes the left-hand link a LAN.
fn add_backup(lab: &Lab) -> anyhow::Result<Namespace> {
    let backup = Namespace::new()?;
    let cable = |port| format!("link add eth1 type veth peer name {port} netns {}", backup.path());
    lab.left.ip(&format!(
        "{}\nlink add lan type bridge mcast_snooping 0\naddress flush dev eth0\nlink set eth0 master lan
        link set eth1 master lan up\nlink set lan up\naddress add 10.0.1.2/24 dev lan\nroute replace default via 10.0.1.254",
        cable("r0")
    ))?;
    lab.right
        .ip(&format!("{}\nlink set eth1 up\naddress add 10.0.4.2/24 dev eth1", cable("r1")))?;
    for (host, device) in [(&lab.left, "lan"), (&lab.left, "eth1"), (&lab.right, "eth1")] {
        host.run(&format!("ethtool --features {device} gro on tx off"))?;
    }
    Ok(backup)
}

pub(super) fn vrrp(bench: &mut Bench<'_>) -> anyhow::Result<()> {
    let lab = Lab::new()?;
    let backup = add_backup(&lab)?;
    let master = Router::boot(&lab.router, bench.programs, &format!("{CONFIG}{}", block(200)))?;
    let renumbered = CONFIG
        .replace("10.0.1.1", "10.0.1.3")
        .replace("2001:db8:1::1", "2001:db8:1::3")
        .replace("10.0.2.", "10.0.4.");
    let _backup = Router::boot(&backup, bench.programs, &format!("{renumbered}{}", block(100)))?;
    wait_for("the master", || Ok(master.log().contains("now Master").then_some(())))?;

    let receiver = lab.right.enter(|| Ok(UdpSocket::bind((FAR_ADDRESSES[0], 9))?))?;
    let sender = lab.left.enter(|| Ok(UdpSocket::bind("10.0.1.2:0")?))?;
    receiver.set_read_timeout(Some(STREAM_TIME / 2))?;
    let (arrivals, cut) = std::thread::scope(|scope| {
        let arrivals = scope.spawn(|| {
            std::iter::from_fn(|| receiver.recv(&mut [0]).ok().map(|_| Instant::now()))
                .collect::<Vec<_>>()
        });
        let cut = scope.spawn(|| {
            std::thread::sleep(STREAM_TIME / 3);
            lab.left.ip("link set eth0 down").map(|()| Instant::now())
        });
        let start = Instant::now();
        while start.elapsed() < STREAM_TIME {
            sender.send_to(&[0], (FAR_ADDRESSES[0], 9))?;
            std::thread::sleep(Duration::from_millis(1));
        }
        let unwind = |panic| -> ! { std::panic::resume_unwind(panic) };
        anyhow::Ok((
            arrivals.join().unwrap_or_else(|panic| unwind(panic)),
            cut.join().unwrap_or_else(|panic| unwind(panic))?,
        ))
    })?;

    ensure!(
        arrivals.first().is_some_and(|&first| first < cut)
            && arrivals.last() > Some(&(cut + STREAM_TIME / 2)),
        "the stream did not cross both routers"
    );
    let gap = arrivals.windows(2).map(|pair| pair[1] - pair[0]).max().unwrap_or_default();
    bench.note("vrrp", "loss_ms", gap.as_secs_f64() * 1000.0)
}

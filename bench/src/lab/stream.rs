//! A counted stream of datagrams through the router, a thousand a second in each family.

use std::net::{IpAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use super::{FAR_ADDRESSES, Lab, left_address, wait_for};

/// It ends by itself after this many in each family.
const MOST: u64 = 1_000_000;

#[derive(Default)]
struct Tally {
    /// For each family, the number of the latest datagram that has arrived, and how many have.
    latest: [AtomicU64; 2],
    arrived: [AtomicU64; 2],
    sent: AtomicU64,
    stopped: AtomicBool,
}

pub struct Stream {
    tally: Arc<Tally>,
    thread: Option<JoinHandle<()>>,
}

impl Stream {
    pub fn start(lab: &Lab) -> anyhow::Result<Self> {
        let mut flows = Vec::new();
        for address in FAR_ADDRESSES {
            let address: IpAddr = address.parse()?;
            let receiver = lab.right.enter(|| Ok(UdpSocket::bind((address, 0))?))?;
            let sender = lab.left.enter(|| Ok(UdpSocket::bind((left_address(address), 0))?))?;
            receiver.set_nonblocking(true)?;
            sender.set_nonblocking(true)?;
            flows.push((sender, receiver.local_addr()?, receiver));
        }
        let tally = Arc::<Tally>::default();
        let own = Arc::clone(&tally);
        let run = move || {
            for number in (1..=MOST).take_while(|_| !own.stopped.load(SeqCst)) {
                for (family, (sender, to, receiver)) in flows.iter().enumerate() {
                    // One that cannot be sent counts as lost.
                    drop(sender.send_to(&number.to_be_bytes(), to));
                    let mut bytes = [0; 8];
                    while receiver.recv(&mut bytes).is_ok() {
                        own.arrived[family].fetch_add(1, SeqCst);
                        own.latest[family].fetch_max(u64::from_be_bytes(bytes), SeqCst);
                    }
                }
                own.sent.store(number, SeqCst);
                std::thread::sleep(Duration::from_millis(1));
            }
        };
        Ok(Self { tally, thread: Some(std::thread::spawn(run)) })
    }

    /// Waits until datagrams sent from now on have arrived. Returns how many were sent in each
    /// family, and the most that one family has lost.
    pub fn finish(mut self) -> anyhow::Result<(u64, u64)> {
        let mark = self.tally.sent.load(SeqCst) + 20;
        wait_for("the stream", || {
            Ok(self.tally.latest.iter().all(|one| one.load(SeqCst) > mark).then_some(()))
        })?;
        self.stop();
        let Tally { latest, arrived, sent, .. } = &*self.tally;
        let lost = |family: usize| {
            latest[family].load(SeqCst).saturating_sub(arrived[family].load(SeqCst))
        };
        Ok((sent.load(SeqCst), lost(0).max(lost(1))))
    }

    fn stop(&mut self) {
        self.tally.stopped.store(true, SeqCst);
        drop(self.thread.take().map(JoinHandle::join));
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.stop();
    }
}

//! A routing protocol on a thread of its own, which announces its table to every new RIB.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::thread::JoinHandle;
use std::time::Duration;

use ipnet::IpNet;
use tokio::sync::watch;
use xrl::{Event, Events, Router, TargetSpec};

use crate::feed::{Feed, pipeline};
use crate::lab::Namespace;

pub(super) type Routes = BTreeMap<IpNet, IpAddr>;

pub(super) struct Announcer {
    /// It ends when this goes.
    pub routes: watch::Sender<Routes>,
    _thread: JoinHandle<()>,
}

impl Announcer {
    pub(super) fn start(namespace: &Namespace) -> Self {
        let ((routes, mut wanted), namespace) = (watch::channel(Routes::new()), namespace.clone());
        let run = move || {
            while wanted.has_changed().is_ok() {
                let serve = async |xrl, events| serve(&xrl, events, &mut wanted).await;
                // Like any protocol it gives up when the RIB or the Finder dies, and starts anew.
                drop(namespace.join(TargetSpec::client("announcer"), serve));
                std::thread::sleep(Duration::from_millis(10));
            }
        };
        Self { routes, _thread: std::thread::spawn(run) }
    }
}

async fn serve(
    xrl: &Router,
    mut events: Events,
    wanted: &mut watch::Receiver<Routes>,
) -> anyhow::Result<()> {
    xrl.watch_class("rib").await?;
    let (feed, mut sent) = (Feed::open(xrl).await?, Routes::new());
    loop {
        let now = wanted.borrow_and_update().clone();
        let gone = sent.keys().filter(|net| !now.contains_key(net)).map(|&net| feed.delete(net));
        let others = now.iter().filter_map(|(&net, &gateway)| match sent.get(&net) {
            None => Some(feed.add(net, gateway)),
            Some(&old) => (old != gateway).then(|| feed.replace(net, gateway)),
        });
        pipeline(gone.chain(others)).await?;
        feed.finish().await?;
        sent = now;
        tokio::select! {
            changed = wanted.changed() => changed?,
            event = events.next() => anyhow::ensure!(matches!(event, Event::Birth(_)), "the router has gone"),
        }
    }
}

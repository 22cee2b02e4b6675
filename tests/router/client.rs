//! A process of the test's own, which makes calls written as text and notes those that it gets.

use std::collections::VecDeque;
use std::time::Duration;

use xrl::{Args, Event, Events, Options, TargetSpec};

type Interfaces = &'static [&'static [&'static str]];

pub struct Client {
    pub xrl: xrl::Router,
    events: Events,
    interfaces: Interfaces,
    heard: VecDeque<(&'static str, Args)>,
}

/// Runs `body` on an event loop in the namespace.
pub fn inside<T: Send>(
    namespace: &crate::support::Namespace,
    body: impl AsyncFnOnce() -> T + Send,
) -> T {
    namespace.enter(|| Ok(xrl::process::block_on(body())?)).unwrap()
}

impl Client {
    pub async fn join(class: &'static str, interfaces: Interfaces) -> Self {
        let spec = TargetSpec { class, interfaces, public: &[] };
        let (xrl, events) = xrl::Router::join(&Options::default(), spec).await.unwrap();
        Self { xrl, events, interfaces, heard: VecDeque::new() }
    }

    /// The results of an XRL, or its refusal. `SELF` in it stands for this process.
    pub async fn call(&self, xrl: &str) -> String {
        let xrl = xrl.replace("SELF", self.xrl.instance()).parse().unwrap();
        self.xrl.call(&xrl).await.map_or_else(|error| error.note, |results| results.to_string())
    }

    /// The next call whose method ends so, as its name and its values joined by `|`.
    pub async fn hear_call(&mut self, method: &str) -> (&'static str, String) {
        loop {
            let index = self.heard.iter().position(|heard| heard.0.ends_with(method));
            if let Some((name, args)) = index.and_then(|index| self.heard.remove(index)) {
                let values: Vec<_> = args.0.iter().map(|atom| atom.value.to_string()).collect();
                return (name.rsplit('/').next().unwrap(), values.join("|"));
            }
            let event = tokio::time::timeout(Duration::from_secs(30), self.events.next());
            let Event::Calls(calls) = event.await.expect(method) else {
                panic!("the router has gone")
            };
            calls.serve(|call| {
                let name = self.interfaces[call.interface][call.method];
                call.answer_args(|args| {
                    self.heard.push_back((name, args));
                    Ok(match name.rsplit('/').next() {
                        Some("start_transaction") => Args::new().with("tid", 7_u32),
                        Some("inbound_connect_event") => Args::new().with("accept", true),
                        _ => Args::new(),
                    })
                });
            });
        }
    }

    pub async fn hear(&mut self, method: &str) -> String {
        self.hear_call(method).await.1
    }
}

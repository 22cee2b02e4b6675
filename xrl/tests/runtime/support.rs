//! A Finder on a free port, a target that echoes, and peers that speak the protocols by hand.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use xrl::finder::message::{Body, Message};
use xrl::finder::{Access, Finder};
use xrl::transport::Family;
use xrl::transport::stcp::{FrameKind, Header};
use xrl::{Args, Atom, Error, Event, Events, Options, Router, TargetSpec, Value, Xrl};

pub const ECHO: &str = "test/0.1/echo";
pub const FAIL: &str = "test/0.1/fail";
/// It is never answered.
pub const STALL: &str = "test/0.1/stall";
/// It returns a megabyte.
pub const FLOOD: &str = "test/0.1/flood";

/// Runs a test beside a Finder, failing it if it hangs.
pub fn run(test: impl AsyncFnOnce(&World)) {
    run_with(Access::default(), test);
}

pub fn run_with(access: Access, test: impl AsyncFnOnce(&World)) {
    let test = async {
        let world = World { finder: Finder::start(Access { port: 0, ..access }).await.unwrap() };
        tokio::time::timeout(Duration::from_mins(1), test(&world)).await.expect("the test hangs");
    };
    xrl::process::block_on(test).unwrap();
}

pub struct World {
    pub finder: Finder,
}

/// A target that serves the test methods until it is dropped.
pub struct Echo {
    pub router: Router,
    /// The arguments of every call that it has served.
    pub seen: Rc<RefCell<Vec<Args>>>,
}

impl World {
    pub fn options(&self, families: &str) -> Options {
        Options {
            finder: self.finder.address(),
            families: Family::from_letters(families).unwrap(),
            ..Options::default()
        }
    }

    pub async fn client(&self) -> (Router, Events) {
        Router::join(&self.options("xt"), TargetSpec::client("client")).await.unwrap()
    }

    pub async fn echo(&self, families: &str) -> Echo {
        let spec = TargetSpec {
            class: "echo",
            interfaces: &[&[ECHO, FAIL, STALL, FLOOD]],
            public: &[&[FAIL]],
        };
        let (router, mut events) = Router::join(&self.options(families), spec).await.unwrap();
        let seen = Rc::<RefCell<Vec<Args>>>::default();
        let log = Rc::clone(&seen);
        router.spawn(async move {
            while let Event::Calls(calls) = events.next().await {
                calls.serve(|call| {
                    let method = call.method;
                    call.answer_args(|args| {
                        log.borrow_mut().push(args.clone());
                        match method {
                            0 => Ok(args),
                            1 => Err(Error::failed("as asked"))?,
                            2 => xrl::later(std::future::pending()),
                            _ => Ok(Args::new().with("flood", vec![0_u8; 1 << 20])),
                        }
                    });
                });
            }
        });
        Echo { router, seen }
    }

    /// Where the echo target takes TCP, and the keyed XRL for one method.
    pub async fn resolve(&self, method: &str) -> (SocketAddr, String) {
        let results = RawClient::connect(self)
            .await
            .call(&format!("resolve_xrl?xrl:txt=finder://echo/{method}"))
            .await
            .unwrap();
        let xrl = results.texts("resolutions").unwrap()[0].to_owned();
        (xrl.parse::<Xrl>().unwrap().target.parse().unwrap(), xrl)
    }
}

pub fn numbered(number: u32) -> Args {
    Args::new().with("number", number)
}

pub fn request(xrl: &str) -> Vec<u8> {
    let (mut frame, args) = (Vec::new(), Args(vec![Atom::new("", Value::from(xrl))]));
    Header::new(FrameKind::Request, 1)
        .write(&mut frame, usize::MAX, &[], |out| out.extend(args.to_bytes()))
        .unwrap();
    frame
}

/// Waits until the peer closes the connection.
pub async fn closed(mut stream: TcpStream) {
    // A reset is a close too.
    drop(stream.read_to_end(&mut Vec::new()).await);
}

pub async fn birth_or_death(events: &mut Events) -> (&'static str, String) {
    match events.next().await {
        Event::Birth(instance) => ("birth", instance.name),
        Event::Death(instance) => ("death", instance.name),
        _ => panic!("expected a birth or a death"),
    }
}

/// A Finder client that answers nothing.
pub struct RawClient(pub TcpStream);

impl RawClient {
    pub async fn connect(world: &World) -> Self {
        Self(TcpStream::connect(world.finder.address()).await.unwrap())
    }

    /// Calls a method of `finder/0.2`.
    pub async fn call(&mut self, call: &str) -> Result<Args, Error> {
        let text =
            format!("Finder 0.2\nMsgType x\nSeqNo 7\nMsgData finder://finder/finder/0.2/{call}");
        self.0
            .write_all(
                &[&u32::try_from(text.len()).unwrap().to_be_bytes(), text.as_bytes()].concat(),
            )
            .await
            .unwrap();
        loop {
            let mut bytes = vec![0; self.0.read_u32().await.unwrap() as usize];
            self.0.read_exact(&mut bytes).await.unwrap();
            if let Body::Reply(result) =
                String::from_utf8(bytes).unwrap().parse::<Message>().unwrap().body
            {
                return result;
            }
        }
    }

    /// Registers the instance `raw-1` of the class `raw`, with the echo method at `address`.
    pub async fn register(&mut self, family: &str, address: SocketAddr) {
        self.call("register_finder_client?instance_name:txt=raw-1&class_name:txt=raw&singleton:bool=false&in_cookie:txt=").await.unwrap();
        self.call(&format!("add_xrl?xrl:txt=finder://raw-1/{ECHO}&protocol_name:txt={family}&protocol_args:txt={address}")).await.unwrap();
    }

    pub async fn enable(&mut self) {
        self.call("set_finder_client_enabled?instance_name:txt=raw-1&enabled:bool=true")
            .await
            .unwrap();
    }
}

//! The interfaces that the library serves for every target.

use crate::process::logging;
use crate::target::Target;
use crate::{Args, Error, Event, Instance};

/// What `common/0.1/get_status` reports, numbered as on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u32)]
pub enum Status {
    /// Registered, and not yet able to take configuration.
    Startup = 1,
    /// Running, and too busy to take configuration.
    NotReady = 2,
    Ready = 3,
    /// Cleaning up before it exits.
    Shutdown = 4,
    Failed = 5,
    Done = 6,
}

impl Status {
    pub fn from_number(number: u32) -> Option<Self> {
        [Self::Startup, Self::NotReady, Self::Ready, Self::Shutdown, Self::Failed, Self::Done]
            .into_iter()
            .find(|&status| status as u32 == number)
    }
}

pub(crate) type Serve = fn(&Target, &Args) -> Result<Args, Error>;

pub(crate) const VERSION: &str = env!("CARGO_PKG_VERSION");
pub(crate) const BIRTH: &str = "finder_event_observer/0.1/xrl_target_birth";
pub(crate) const DEATH: &str = "finder_event_observer/0.1/xrl_target_death";

/// Those of [`METHODS`] that any local user may call.
pub(crate) const PUBLIC: [&str; 4] = [
    "common/0.1/get_target_name",
    "common/0.1/get_version",
    "common/0.1/get_status",
    "logging/0.1/get_level",
];

pub(crate) const METHODS: [(&str, Serve); 9] = [
    ("common/0.1/get_target_name", |target, args| {
        expect_count(args, 0)?;
        Ok(Args::new().with("name", &target.class))
    }),
    ("common/0.1/get_version", |_, args| {
        expect_count(args, 0)?;
        Ok(Args::new().with("version", VERSION))
    }),
    ("common/0.1/get_status", |target, args| {
        expect_count(args, 0)?;
        let (status, reason) = &*target.status.borrow();
        Ok(Args::new().with("status", *status as u32).with("reason", reason))
    }),
    // A process starts up without being asked.
    ("common/0.1/startup", |_, args| expect_count(args, 0).map(|()| Args::new())),
    ("common/0.1/shutdown", |target, args| {
        expect_count(args, 0)?;
        target.begin_shutdown();
        Ok(Args::new())
    }),
    (BIRTH, |target, args| announce(target, args, Event::Birth)),
    (DEATH, |target, args| announce(target, args, Event::Death)),
    ("logging/0.1/get_level", |_, args| {
        expect_count(args, 0)?;
        Ok(Args::new().with("filter", logging::level().map_err(Error::failed)?))
    }),
    ("logging/0.1/set_level", |_, args| {
        expect_count(args, 1)?;
        logging::set_level(args.text("filter")?).map_err(Error::failed)?;
        Ok(Args::new())
    }),
];

impl Target {
    pub(crate) fn begin_shutdown(&self) {
        if self.status.replace((Status::Shutdown, String::new())).0 != Status::Shutdown {
            self.notify(Event::Shutdown);
        }
    }
}

pub(crate) fn expect_count(args: &Args, count: usize) -> Result<(), Error> {
    match args.0.len() {
        found if found == count => Ok(()),
        found => Err(Error::bad_args(format_args!("expected {count} arguments, got {found}"))),
    }
}

fn announce(target: &Target, args: &Args, event: fn(Instance) -> Event) -> Result<Args, Error> {
    expect_count(args, 2)?;
    let (class, name) = (args.text("target_class")?, args.text("target_instance")?);
    target.notify(event(Instance { class: class.to_owned(), name: name.to_owned() }));
    Ok(Args::new())
}

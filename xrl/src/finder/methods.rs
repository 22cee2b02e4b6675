//! The XRLs that the Finder itself serves.

use std::net::IpAddr;

use ipnet::IpNet;

use super::registry::{ClientId, Registry, Watch};
use super::{ADD_XRL, Access, LIST_TARGETS, LIST_XRLS, REGISTER, RESOLVE, SET_ENABLED};
use super::{SET_PUBLIC, guests};
use super::{UNWATCH_CLASS, UNWATCH_INSTANCE, WATCH_CLASS, WATCH_INSTANCE};
use crate::locator::FINDER;
use crate::standard::{VERSION, expect_count};
use crate::{Args, Error, ErrorCode, Status, Value, Xrl};

/// What a method may look at and change.
pub(super) struct Context<'a> {
    pub registry: &'a mut Registry,
    pub access: &'a Access,
    pub client: ClientId,
    /// Set when the caller asks the Finder to stop.
    pub shutdown: bool,
}

const SHUTDOWN: &str = "common/0.1/shutdown";
const REMOVE_XRL: &str = "finder/0.2/remove_xrl";

type Serve = fn(&mut Context<'_>, &Args) -> Result<Args, Error>;

/// Each method's name, number of arguments, and body.
const METHODS: &[(&str, usize, Serve)] = &[
    ("common/0.1/get_target_name", 0, |_, _| Ok(one("name", FINDER))),
    ("common/0.1/get_version", 0, |_, _| Ok(one("version", VERSION))),
    ("common/0.1/get_status", 0, |_, _| Ok(one("status", Status::Ready as u32).with("reason", ""))),
    ("common/0.1/startup", 0, |_, _| Ok(Args::new())),
    (SHUTDOWN, 0, |cx, _| {
        cx.shutdown = true;
        Ok(Args::new())
    }),
    (REGISTER, 4, |cx, args| {
        let names = (args.text("class_name")?, args.text("instance_name")?);
        let (singleton, cookie) = (args.flag("singleton")?, args.text("in_cookie")?);
        Ok(one("out_cookie", cx.registry.register(cx.client, names, singleton, cookie)?))
    }),
    ("finder/0.2/unregister_finder_client", 1, |cx, args| {
        cx.registry.unregister(cx.client, args.text("instance_name")?).map(none)
    }),
    (SET_ENABLED, 2, |cx, args| {
        let (name, enabled) = (args.text("instance_name")?, args.flag("enabled")?);
        cx.registry.set_enabled(cx.client, name, enabled).map(none)
    }),
    ("finder/0.2/finder_client_enabled", 1, |cx, args| {
        Ok(one("enabled", cx.registry.is_enabled(args.text("instance_name")?)?))
    }),
    (ADD_XRL, 3, |cx, args| {
        let endpoint = (args.text("protocol_name")?, args.text("protocol_args")?);
        Ok(one("resolved_xrl_method_name", cx.registry.add_xrl(cx.client, xrl(args)?, endpoint)?))
    }),
    (REMOVE_XRL, 1, |cx, args| cx.registry.remove_xrl(cx.client, &xrl(args)?).map(none)),
    (RESOLVE, 1, |cx, args| {
        Ok(one("resolutions", texts(cx.registry.resolve(cx.client, &xrl(args)?)?)))
    }),
    (SET_PUBLIC, 2, |cx, args| {
        let (name, methods) = (args.text("instance_name")?, args.texts("methods")?);
        cx.registry.set_public(cx.client, name, &methods).map(none)
    }),
    (LIST_TARGETS, 0, |cx, _| {
        let mut names: Vec<&str> = cx.registry.instances().chain([FINDER]).collect();
        names.sort_unstable();
        Ok(one("target_names", Value::list(names)))
    }),
    (LIST_XRLS, 1, |cx, args| {
        let xrls = match args.text("target_name")? {
            FINDER => own_xrls(),
            name => cx.registry.xrls(name)?,
        };
        Ok(one("xrls", texts(&xrls)))
    }),
    ("finder/0.2/get_ipv4_permitted_hosts", 0, |cx, _| Ok(permitted(cx, "ipv4s"))),
    ("finder/0.2/get_ipv4_permitted_nets", 0, |cx, _| Ok(permitted(cx, "ipv4nets"))),
    ("finder/0.2/get_ipv6_permitted_hosts", 0, |cx, _| Ok(permitted(cx, "ipv6s"))),
    ("finder/0.2/get_ipv6_permitted_nets", 0, |cx, _| Ok(permitted(cx, "ipv6nets"))),
    (WATCH_CLASS, 2, |cx, args| cx.registry.watch(cx.client, who(args)?, class(args)?).map(none)),
    (UNWATCH_CLASS, 2, |cx, args| {
        cx.registry.unwatch(cx.client, who(args)?, &class(args)?).map(none)
    }),
    (WATCH_INSTANCE, 2, |cx, args| {
        cx.registry.watch(cx.client, who(args)?, instance(args)?).map(none)
    }),
    (UNWATCH_INSTANCE, 2, |cx, args| {
        cx.registry.unwatch(cx.client, who(args)?, &instance(args)?).map(none)
    }),
];

pub(super) fn serve(cx: &mut Context<'_>, request: &Xrl) -> Result<Args, Error> {
    let (_, count, serve) =
        METHODS.iter().find(|method| method.0 == request.method).ok_or_else(|| {
            Error::new(ErrorCode::NoSuchMethod, format_args!("{FINDER} has no {}", request.method))
        })?;
    if cx.client.is_guest() && [SHUTDOWN, REMOVE_XRL].contains(&request.method.as_str()) {
        return Err(guests::refusal(format_args!("call {}", request.method)));
    }
    expect_count(&request.args, *count)?;
    serve(cx, &request.args)
}

fn own_xrls() -> Vec<Xrl> {
    METHODS.iter().map(|method| Xrl::new(FINDER, method.0, Args::new())).collect()
}

fn none((): ()) -> Args {
    Args::new()
}

fn one(name: &str, value: impl Into<Value>) -> Args {
    Args::new().with(name, value)
}

fn texts(xrls: &[Xrl]) -> Value {
    Value::list(xrls.iter().map(Xrl::to_string))
}

fn xrl(args: &Args) -> Result<Xrl, Error> {
    args.text("xrl")?.parse().map_err(Error::failed)
}

fn who(args: &Args) -> Result<&str, Error> {
    Ok(args.text("requester_instance")?)
}

fn class(args: &Args) -> Result<Watch, Error> {
    Ok(Watch::Class(args.text("class_name")?.to_owned()))
}

fn instance(args: &Args) -> Result<Watch, Error> {
    Ok(Watch::Instance(args.text("instance_name")?.to_owned()))
}

/// The permitted hosts or networks of the atom type that `name` is the plural of.
fn permitted(cx: &Context<'_>, name: &str) -> Args {
    let hosts = cx.access.hosts.iter().map(|&host| match host {
        IpAddr::V4(host) => Value::from(host),
        IpAddr::V6(host) => host.into(),
    });
    let nets = cx.access.nets.iter().map(|&net| match net {
        IpNet::V4(net) => Value::from(net),
        IpNet::V6(net) => net.into(),
    });
    one(name, Value::list(hosts.chain(nets).filter(|value| format!("{}s", value.kind()) == name)))
}

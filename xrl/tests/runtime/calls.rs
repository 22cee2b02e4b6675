//! Protocol families, order, and the error codes.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, UdpSocket};
use xrl::limits::QUEUED_CALLS;
use xrl::transport::Family;
use xrl::transport::stcp::{FrameKind, Header};
use xrl::{Args, ErrorCode, Event, Options, Router, TargetSpec};

use crate::support::*;

#[test]
fn the_best_family_that_both_ends_have_carries_the_calls() {
    for (offered, used, best) in [
        ("ixtu", "ixtu", Some(Family::InProcess)),
        ("ixtu", "xtu", Some(Family::Unix)),
        ("tu", "ixtu", Some(Family::Stcp)),
        ("u", "ixtu", Some(Family::Udp)),
        ("u", "ixt", None),
    ] {
        run(async |world| {
            let _echo = world.echo(offered).await;
            let (client, _events) =
                Router::join(&world.options(used), TargetSpec::client("client")).await.unwrap();
            let channel = client.channel("echo");
            let result = channel.call_args(ECHO, &numbered(1)).await.map_err(|error| error.code);
            assert_eq!(
                (channel.family(), result),
                (best, best.map(|_| numbered(1)).ok_or(ErrorCode::SendFailed))
            );
        });
    }
}

#[test]
fn pipelined_calls_arrive_in_order_though_their_methods_resolve_one_by_one() {
    run(async |world| {
        let (echo, (client, _events)) = (world.echo("x").await, world.client().await);
        let method = |number| if number % 1000 == 500 { FAIL } else { ECHO };
        let calls: Vec<_> = (0..5000)
            .map(|number| client.channel("echo").call_args(method(number), &numbered(number)))
            .collect();
        // A refusal is an answer, and holds nothing up.
        assert_eq!(join_all(calls).await.iter().filter(|result| result.is_ok()).count(), 4995);
        assert_eq!(*echo.seen.borrow(), (0..5000).map(numbered).collect::<Vec<_>>());
    });
}

#[test]
fn a_call_that_cannot_be_delivered_fails_those_behind_it_undelivered() {
    run(async |world| {
        let (echo, (client, _events)) = (world.echo("t").await, world.client().await);
        let calls = [ECHO, "test/0.1/absent", ECHO]
            .map(|method| client.channel("echo").call_args(method, &numbered(1)));
        let codes: Vec<_> = join_all(calls)
            .await
            .into_iter()
            .map(|result| result.err().map(|error| error.code))
            .collect();
        assert_eq!(codes, [None, Some(ErrorCode::NoSuchMethod), Some(ErrorCode::NoSuchMethod)]);
        assert_eq!(client.channel("echo").call_args(ECHO, &numbered(2)).await, Ok(numbered(2)));
        assert_eq!(*echo.seen.borrow(), [numbered(1), numbered(2)]);
    });
}

#[test]
fn a_broken_transport_fails_every_outstanding_call_and_a_new_instance_takes_later_ones() {
    run(async |world| {
        let (echo, (client, mut events)) = (world.echo("t").await, world.client().await);
        client.watch_class("echo").await.unwrap();
        let channel = client.channel("echo");
        let stalled = [(); 3].map(|()| channel.call_args(STALL, &Args::new()));
        channel.call_args(ECHO, &Args::new()).await.unwrap();
        drop(echo);
        assert!(
            join_all(stalled)
                .await
                .iter()
                .all(|result| result.as_ref().unwrap_err().code == ErrorCode::SendFailed)
        );
        while birth_or_death(&mut events).await.0 != "death" {}
        let _successor = world.echo("t").await;
        assert_eq!(channel.call_args(ECHO, &numbered(1)).await, Ok(numbered(1)));
    });
}

#[test]
fn refusals_bad_arguments_and_missing_targets_have_their_own_codes() {
    run(async |world| {
        let (_echo, (client, _events)) = (world.echo("t").await, world.client().await);
        for (xrl, expected) in [
            ("echo/test/0.1/fail", "102 Command failed as asked"),
            (
                "echo/common/0.1/get_status?extra:u32=1",
                "101 Bad argument(s) expected 0 arguments, got 1",
            ),
            ("finder/finder/0.2/resolve_xrl?xrl:u32=1", "101 Bad argument(s) xrl:txt is missing"),
            (
                "nobody/common/0.1/get_status",
                "201 Resolve failed \"nobody\" is not running, or is still starting",
            ),
            ("echo/test/0.2/echo", "202 No such method echo has no test/0.2/echo"),
        ] {
            assert_eq!(client.call(&xrl.parse().unwrap()).await.unwrap_err().to_string(), expected);
        }
    });
}

#[test]
fn a_full_queue_refuses_calls_until_the_caller_has_seen_that() {
    run(async |world| {
        let (echo, (client, _events)) = (world.echo("x").await, world.client().await);
        let call = || client.channel("echo").call_args(ECHO, &Args::new());
        let (queued, refused): (Vec<_>, _) = ((0..QUEUED_CALLS).map(|_| call()).collect(), call());
        for call in queued {
            call.await.unwrap();
        }
        // Else this call would overtake the refused one.
        assert_eq!(call().await.unwrap_err().code, ErrorCode::SendFailedTransient);
        assert_eq!(refused.await.unwrap_err().code, ErrorCode::SendFailedTransient);
        call().await.unwrap();
        assert_eq!(echo.seen.borrow().len(), QUEUED_CALLS + 1);
    });
}

#[test]
fn only_an_unreliable_transport_times_out() {
    run(async |world| {
        let (_echo, silent) =
            (world.echo("t").await, UdpSocket::bind("127.0.0.1:0").await.unwrap());
        let mut raw = RawClient::connect(world).await;
        raw.register("udp", silent.local_addr().unwrap()).await;
        raw.enable().await;
        let options = Options { reply_timeout: Duration::from_millis(50), ..world.options("tu") };
        let (client, _events) = Router::join(&options, TargetSpec::client("client")).await.unwrap();
        let mut over_tcp = client.channel("echo").call_args(STALL, &Args::new());
        for _ in 0..3 {
            assert_eq!(
                client.channel("raw").call_args(ECHO, &Args::new()).await.unwrap_err().code,
                ErrorCode::ReplyTimedOut
            );
        }
        assert!(futures_util::FutureExt::now_or_never(&mut over_tcp).is_none());
    });
}

#[test]
fn a_reply_with_an_unknown_code_is_an_internal_error() {
    run(async |world| {
        let (listener, mut raw) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), RawClient::connect(world).await);
        raw.register("stcp", listener.local_addr().unwrap()).await;
        raw.enable().await;
        let (client, _events) = world.client().await;
        let call = client.channel("raw").call_args(ECHO, &Args::new());
        let (mut stream, mut reply) = (listener.accept().await.unwrap().0, Vec::new());
        stream.read_u8().await.unwrap();
        Header { code: 999, ..Header::new(FrameKind::Response, 0) }
            .write(&mut reply, usize::MAX, b"odd", |_| {})
            .unwrap();
        stream.write_all(&reply).await.unwrap();
        assert_eq!(call.await.unwrap_err().to_string(), "220 Internal error code 999: odd");
    });
}

#[test]
fn losing_the_finder_is_an_event_and_fails_further_calls() {
    xrl::process::block_on(async {
        let access = xrl::finder::Access { port: 0, ..Default::default() };
        let world = World { finder: xrl::finder::Finder::start(access).await.unwrap() };
        let (client, mut events) = world.client().await;
        drop(world);
        assert!(matches!(events.next().await, Event::FinderLost));
        assert_eq!(
            client.channel("echo").call_args(ECHO, &Args::new()).await.unwrap_err().code,
            ErrorCode::NoFinder
        );
    })
    .unwrap();
}

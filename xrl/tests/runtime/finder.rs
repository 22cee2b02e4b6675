//! Registration, resolution, events and keepalives.

use std::time::Duration;

use xrl::finder::Access;
use xrl::{Args, ErrorCode, Options, Router, TargetSpec, Xrl};

use crate::support::*;

#[test]
fn the_first_instance_is_primary_until_it_dies_and_each_answers_to_its_own_name() {
    run(async |world| {
        let (first, second) = (world.echo("xt").await, world.echo("xt").await);
        let (client, mut events) = world.client().await;
        client.watch_instance(first.router.instance()).await.unwrap();
        client.channel("echo").call_args(ECHO, &numbered(1)).await.unwrap();
        client.channel(second.router.instance()).call_args(ECHO, &numbered(2)).await.unwrap();
        assert_eq!(*first.seen.borrow(), [numbered(1)]);

        let name = first.router.instance().to_owned();
        drop(first);
        assert_eq!(
            [birth_or_death(&mut events).await, birth_or_death(&mut events).await],
            [("birth", name.clone()), ("death", name)]
        );
        client.channel("echo").call_args(ECHO, &numbered(3)).await.unwrap();
        assert_eq!(*second.seen.borrow(), [numbered(2), numbered(3)]);
    });
}

#[test]
fn a_singleton_tolerates_no_other_instance_before_or_after_it() {
    for singletons in [[true, false], [false, true]] {
        run(async |world| {
            let join = async |singleton| {
                Router::join(
                    &Options { singleton, ..world.options("t") },
                    TargetSpec::client("only"),
                )
                .await
            };
            let _first = join(singletons[0]).await.unwrap();
            assert!(
                join(singletons[1])
                    .await
                    .err()
                    .unwrap()
                    .to_string()
                    .contains("there may be only one")
            );
        });
    }
}

#[test]
fn a_target_is_visible_only_once_it_has_registered_everything() {
    run(async |world| {
        let ((client, mut events), mut raw) =
            (world.client().await, RawClient::connect(world).await);
        client.watch_class("raw").await.unwrap();
        client.watch_class("echo").await.unwrap();
        raw.register("stcp", world.finder.address()).await;
        assert_eq!(
            client.channel("raw").call_args(ECHO, &Args::new()).await.unwrap_err().code,
            ErrorCode::ResolveFailed
        );
        let echo = world.echo("t").await;
        assert_eq!(birth_or_death(&mut events).await.1, echo.router.instance());
        raw.enable().await;
        assert_eq!(birth_or_death(&mut events).await, ("birth", "raw-1".into()));

        client.unwatch_class("echo").await.unwrap();
        drop(echo);
        raw.call("unregister_finder_client?instance_name:txt=raw-1").await.unwrap();
        assert_eq!(birth_or_death(&mut events).await, ("death", "raw-1".into()));
    });
}

#[test]
fn a_method_resolves_to_every_family_under_its_own_key_and_the_plain_name_is_refused() {
    run(async |world| {
        let (echo, (client, _events)) = (world.echo("xtu").await, world.client().await);
        let results = client
            .call(
                &format!("finder/finder/0.2/resolve_xrl?xrl:txt=finder://echo/{ECHO}")
                    .parse()
                    .unwrap(),
            )
            .await
            .unwrap();
        let all: Vec<Xrl> =
            results.texts("resolutions").unwrap().iter().map(|xrl| xrl.parse().unwrap()).collect();
        assert_eq!(
            all.iter().map(|xrl| &*xrl.protocol).collect::<Vec<_>>(),
            ["stcp", "unix", "udp"]
        );
        assert!(all[0].method != all[1].method && all[0].method.len() == ECHO.len() + 33);

        assert_eq!(
            client.call(&Xrl { args: numbered(1), ..all[0].clone() }).await,
            Ok(numbered(1))
        );
        assert_eq!(
            client.call(&Xrl { method: ECHO.into(), ..all[0].clone() }).await.unwrap_err().code,
            ErrorCode::NoSuchMethod
        );
        assert_eq!(echo.seen.borrow().len(), 1);
    });
}

#[test]
fn resolutions_are_cached_until_the_finder_withdraws_them() {
    run(async |world| {
        let (echo, (client, _events)) = (world.echo("t").await, world.client().await);
        client.channel("echo").call_args(ECHO, &Args::new()).await.unwrap();
        let remove = format!(
            "finder/finder/0.2/remove_xrl?xrl:txt=finder://{}/{ECHO}",
            echo.router.instance()
        )
        .parse()
        .unwrap();
        assert!(
            client
                .call(&remove)
                .await
                .unwrap_err()
                .note
                .contains("not registered on this connection")
        );
        echo.router.call(&remove).await.unwrap();
        // The Finder's notice is ahead of this reply.
        client.call(&"finder/common/0.1/get_status".parse().unwrap()).await.unwrap();
        assert_eq!(
            client.channel("echo").call_args(ECHO, &Args::new()).await.unwrap_err().code,
            ErrorCode::NoSuchMethod
        );
    });
}

/// Returns once the Finder has declared a silent client dead, and a live one is still there.
async fn outlive_a_silent_client(world: &World, hint: bool) {
    let ((client, mut events), mut raw) = (world.client().await, RawClient::connect(world).await);
    raw.register("stcp", world.finder.address()).await;
    raw.enable().await;
    client.watch_instance("raw-1").await.unwrap();
    if hint {
        world.finder.hint("client");
        world.finder.hint("raw");
    }
    assert_eq!(
        [birth_or_death(&mut events).await.0, birth_or_death(&mut events).await.0],
        ["birth", "death"]
    );
    closed(raw.0).await;
    client.call(&"client/common/0.1/get_status".parse().unwrap()).await.unwrap();
}

#[test]
fn a_process_that_misses_a_keepalive_is_dead() {
    let access = Access { keepalive: Duration::from_secs(1), ..Access::default() };
    run_with(access, async |world| outlive_a_silent_client(world, false).await);
}

#[test]
fn a_hint_sends_a_keepalive_without_waiting_for_the_next() {
    let access = Access { keepalive: Duration::from_hours(1), ..Access::default() };
    run_with(access, async |world| outlive_a_silent_client(world, true).await);
}

//! A peer that breaks a rule harms only itself.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use xrl::limits::{CONNECTIONS, FRAME_BYTES, UNKEYED_FRAME_BYTES};
use xrl::{Args, ErrorCode};

use crate::support::*;

async fn still_serves(world: &World) {
    let (client, _events) = world.client().await;
    assert_eq!(client.channel("echo").call_args(ECHO, &numbered(1)).await, Ok(numbered(1)));
}

#[test]
fn a_malformed_or_oversized_frame_closes_only_its_connection() {
    run(async |world| {
        let _echo = world.echo("t").await;
        let (address, xrl) = world.resolve(ECHO).await;
        let changed = |xrl: &str, at: usize, bytes: &[u8]| {
            let mut frame = request(xrl);
            frame[at..at + bytes.len()].copy_from_slice(bytes);
            frame
        };
        let large_and_unkeyed =
            [changed("stcp://x/guess", 20, &[1, 0, 0, 0]), vec![0; 2 * UNKEYED_FRAME_BYTES]]
                .concat();
        for bytes in [
            b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n".to_vec(),
            changed(&xrl, 11, &[9]),
            changed(&xrl, 11, &[3]),
            changed(&xrl, 20, &[0xff; 4]),
            changed(&xrl, 24, &[0]),
            large_and_unkeyed,
        ] {
            for address in [address, world.finder.address()] {
                let mut stream = TcpStream::connect(address).await.unwrap();
                drop(stream.write_all(&bytes).await);
                closed(stream).await;
            }
            still_serves(world).await;
        }
    });
}

#[test]
fn a_large_call_passes_and_one_over_the_limit_is_refused_unsent() {
    run(async |world| {
        let (_echo, (client, _events)) = (world.echo("x").await, world.client().await);
        let of_size = |size| Args::new().with("bytes", vec![7_u8; size]);
        assert_eq!(
            client.channel("echo").call_args(ECHO, &of_size(5 << 20)).await,
            Ok(of_size(5 << 20))
        );
        assert_eq!(
            client.channel("echo").call_args(ECHO, &of_size(FRAME_BYTES)).await.unwrap_err().code,
            ErrorCode::BadArgs
        );
        still_serves(world).await;
    });
}

#[test]
fn a_caller_that_never_reads_stalls_nobody_else_and_is_served_no_further() {
    run(async |world| {
        let echo = world.echo("t").await;
        let (address, xrl) = world.resolve(FLOOD).await;
        let mut deaf = TcpStream::connect(address).await.unwrap();
        deaf.write_all(&request(&xrl).repeat(200)).await.unwrap();
        for _ in 0..20 {
            still_serves(world).await;
        }
        let served = || echo.seen.borrow().iter().filter(|args| args.0.is_empty()).count();
        assert!((1..100).contains(&served()), "{}", served());

        deaf.shutdown().await.unwrap();
        let read = tokio::io::copy(&mut deaf, &mut tokio::io::sink()).await.unwrap();
        assert!(served() == 200 && read > 200 << 20);
    });
}

#[test]
fn connections_past_the_limit_are_closed_and_room_comes_back() {
    run(async |world| {
        let _echo = world.echo("t").await;
        let (address, xrl) = world.resolve(ECHO).await;
        let mut admitted = Vec::new();
        loop {
            let mut stream = TcpStream::connect(address).await.unwrap();
            if stream.write_all(&request(&xrl)).await.is_err() || stream.read_u8().await.is_err() {
                break;
            }
            admitted.push(stream);
        }
        // The target's connection to itself, for what the Finder tunnels, is one.
        assert_eq!(admitted.len(), CONNECTIONS - 1);
        for mut stream in admitted {
            stream.shutdown().await.unwrap();
            closed(stream).await;
        }
        still_serves(world).await;
    });
}

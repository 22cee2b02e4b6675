//! The tasks that carry a core's connections to servers.

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio_util::task::AbortOnDropHandle;

use crate::Event;
use crate::stream::{StreamCommand, StreamEvent};

const QUEUED_SENDS: usize = 16;
const READ_BYTES: usize = 1 << 16;

/// The queue is dropped when it overflows, which ends the task.
type Stream = (Option<mpsc::Sender<Vec<u8>>>, AbortOnDropHandle<()>);

#[derive(Default)]
pub(super) struct Streams(BTreeMap<SocketAddr, Stream>);

async fn carry(
    server: SocketAddr,
    mut sends: mpsc::Receiver<Vec<u8>>,
    events: &mpsc::Sender<Event>,
) -> io::Result<()> {
    let mut stream = TcpStream::connect(server).await?;
    drop(events.send(Event::Stream(server, StreamEvent::Connected)).await);
    loop {
        let mut bytes = Vec::with_capacity(READ_BYTES);
        tokio::select! {
            read = stream.read_buf(&mut bytes) => {
                if read? == 0 {
                    return Ok(());
                }
                drop(events.send(Event::Stream(server, StreamEvent::Received(bytes))).await);
            }
            next = sends.recv() => stream.write_all(&next.ok_or(io::ErrorKind::TimedOut)?).await?,
        }
    }
}

impl Streams {
    pub(super) fn execute(
        &mut self,
        server: SocketAddr,
        command: StreamCommand,
        events: &mpsc::Sender<Event>,
    ) {
        match command {
            StreamCommand::Connect => {
                let ((queue, sends), events) = (mpsc::channel(QUEUED_SENDS), events.clone());
                let task = tokio::task::spawn_local(async move {
                    let outcome = carry(server, sends, &events).await;
                    let reason = outcome.map_or_else(
                        |error| error.to_string(),
                        |()| "the server has closed the connection".to_owned(),
                    );
                    drop(events.send(Event::Stream(server, StreamEvent::Closed(reason))).await);
                });
                self.0.insert(server, (Some(queue), AbortOnDropHandle::new(task)));
            }
            StreamCommand::Send(bytes) => {
                if let Some((queue, _)) = self.0.get_mut(&server) {
                    queue.take_if(|queue| queue.try_send(bytes).is_err());
                }
            }
            StreamCommand::Close => drop(self.0.remove(&server)),
        }
    }
}

//! The public listener and its connections.

mod connection;
mod socket;

use std::io::{self, Write};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::proxy::Proxy;

/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 65535;
/// The pause after a failed accept, such as for want of file descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const TOO_MANY_CONNECTIONS: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nconnection: close\r\n\
    retry-after: 1\r\ncontent-type: text/plain\r\ncontent-length: 21\r\n\r\ntoo many connections\n";

pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}

/// Serves until `stop`, then closes the listener and idle connections and waits for the rest.
pub async fn serve(listener: TcpListener, proxy: Arc<Proxy>, stop: CancellationToken) {
    let connections = TaskTracker::new();
    let mut failing = false;
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        let was_failing = std::mem::replace(&mut failing, accepted.is_err());
        match accepted {
            Ok((stream, _)) if connections.len() >= proxy.config().limits.max_connections => {
                proxy.counters().refused_connections.inc();
                refuse(stream);
            }
            Ok((stream, peer)) => {
                // A token of its own, since polling a token takes that token's lock.
                connections.spawn(connection::serve(
                    stream,
                    peer,
                    proxy.clone(),
                    stop.child_token(),
                ));
            }
            Err(error) => {
                if !was_failing {
                    tracing::warn!(%error, "cannot accept connections");
                }
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
    drop(listener);
    connections.close();
    connections.wait().await;
}

fn refuse(stream: TcpStream) {
    // A new socket's buffer takes the whole answer, and a client that has left needs none.
    let _ = stream
        .into_std()
        .and_then(|mut stream| stream.write_all(TOO_MANY_CONNECTIONS));
}

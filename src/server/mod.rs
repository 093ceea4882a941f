//! The public listener and its connections.

mod connection;
mod door;
mod pacing;
mod socket;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use self::door::Door;
use crate::proxy::Proxy;

/// The kernel lowers this to its own limit.
const BACKLOG: i32 = 65535;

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
    let mut door = Door::new(listener, proxy.clone());
    while let Some((stream, peer)) = stop.run_until_cancelled(door.admit()).await {
        // Made here, so that it counts against the limit before the next is admitted.
        let client = crate::proxy::Client::new(proxy.clone(), peer.ip(), false);
        let socket = socket::Socket::new(stream, client.clone());
        // A token of its own, since polling a token takes that token's lock.
        connections.spawn(connection::serve(socket, client, stop.child_token()));
    }
    drop(door);
    connections.close();
    connections.wait().await;
}

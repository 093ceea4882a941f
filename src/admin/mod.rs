//! The operators' listener: metrics and health.

pub(crate) mod listener;
mod routes;

use std::sync::Arc;

use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::proxy::Proxy;

/// Answers operators until dropped. It outlives `draining`, so that a drain can be watched.
pub async fn serve(listener: TcpListener, proxy: Arc<Proxy>, draining: CancellationToken) {
    let routes = Arc::new(routes::Routes { proxy, draining });
    listener::serve(listener, listener::Limits::default(), move |request| {
        std::future::ready(routes.respond(&request))
    })
    .await;
}

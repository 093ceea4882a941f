//! One HTTP/1 connection, plain or within TLS.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_util::sync::CancellationToken;

use crate::proxy::{Answer, Client};

pub(super) async fn serve(
    transport: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    client: Arc<Client>,
    stop: CancellationToken,
) {
    let limits = client.proxy().settings().config.limits.clone();
    let service = service_fn(|request| {
        let answer = client.answer(request);
        async move {
            Ok::<_, Infallible>(match answer {
                Answer::Ready(response) => response,
                Answer::Later(response) => response.await,
            })
        }
    });
    // This also bounds how much of a body hyper takes before it writes.
    let buffer_bytes = usize::try_from(limits.max_header_size).unwrap_or(usize::MAX);
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(limits.header_timeout)
        .max_buf_size(buffer_bytes)
        .max_header_size(buffer_bytes)
        .serve_connection(TokioIo::new(transport), service)
        .with_upgrades();
    let mut connection = pin!(connection);
    let ended = match stop.run_until_cancelled(connection.as_mut()).await {
        Some(ended) => ended,
        None => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
    if let Err(error) = ended {
        tracing::debug!(client = %client.address(), ?error, "a connection ended early");
    }
}

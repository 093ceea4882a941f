//! Simulated viewers. They play a generated workload: they ask for everything and mostly leave early.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::ensure;
use bytes::Bytes;
use fastrand::Rng;
use http::Request;
use http::header::{HOST, RANGE};
use http_body_util::{BodyExt, Empty};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::task::AbortOnDropHandle;

use super::catalogue::{Catalogue, Entry};
use super::tally::Tally;
use crate::simulate::workload::{Object, Preset, Workload};

const BYTES_PER_SECOND: f64 = 4.0 * 1024.0 * 1024.0;
const MAX_PLAY_BYTES: u64 = 16 * 1024 * 1024;
/// Loopback's usual buffer would take in a whole title, and every play would seem to reach the end.
const RECEIVE_BUFFER_BYTES: u32 = 64 * 1024;
/// Steeper than a large catalogue's, so that a dozen titles range from popular to rare.
const ZIPF_EXPONENT: f64 = 1.2;
/// A viewer's plays are generated this many at a time.
const ROUND_PLAYS: usize = 1000;
const PLAY_TIMEOUT: Duration = Duration::from_secs(30);
const SUMMARY_INTERVAL: Duration = Duration::from_secs(5);

pub struct Traffic {
    proxy: SocketAddr,
    catalogue: Arc<Catalogue>,
    tally: Mutex<Tally>,
}

impl Traffic {
    pub fn new(proxy: SocketAddr, catalogue: Arc<Catalogue>) -> Arc<Self> {
        Arc::new(Self {
            proxy,
            catalogue,
            tally: Mutex::default(),
        })
    }

    /// Plays and prints summaries until dropped.
    pub async fn run(self: Arc<Self>, viewers: u8) {
        let mut tasks = JoinSet::new();
        for seed in 0..viewers {
            tasks.spawn(Arc::clone(&self).view(Rng::with_seed(seed.into())));
        }
        while !tasks.is_empty() {
            sleep(SUMMARY_INTERVAL).await;
            self.print_summary();
        }
    }

    /// Prints what happened since the summary before, if anything did.
    pub fn print_summary(&self) {
        let tally = std::mem::take(&mut *self.tally.lock());
        if tally.plays() > 0 {
            super::print_line(tally);
        }
    }

    async fn view(self: Arc<Self>, mut random: Rng) {
        let titles: Vec<&Entry> = self.catalogue.titles().collect();
        if let Some(cover) = self.catalogue.cover()
            && let Err(error) = self.fetch(cover, MAX_PLAY_BYTES).await
        {
            tracing::warn!(cover = ?cover.name, "a simulated viewer failed: {error:#}");
        }
        loop {
            for (title, bytes) in plays(&titles, random.u64(..)) {
                match self.fetch(title, bytes).await {
                    Ok((cache_status, wait)) => self.tally.lock().record(&cache_status, wait),
                    // The proxy has begun to drain.
                    Err(error) if is_refusal(&error) => return,
                    Err(error) => {
                        tracing::warn!(title = ?title.name, "a simulated viewer failed: {error:#}")
                    }
                }
                sleep(Duration::from_millis(random.u64(100..500))).await;
            }
        }
    }

    async fn connect(&self) -> io::Result<TcpStream> {
        let socket = match self.proxy {
            SocketAddr::V4(_) => TcpSocket::new_v4()?,
            SocketAddr::V6(_) => TcpSocket::new_v6()?,
        };
        socket.set_recv_buffer_size(RECEIVE_BUFFER_BYTES)?;
        socket.connect(self.proxy).await
    }

    /// Reads about `bytes` of an entry. Returns the Cache-Status and the wait for the first of them.
    async fn fetch(&self, entry: &Entry, bytes: u64) -> anyhow::Result<(String, Duration)> {
        timeout(PLAY_TIMEOUT, async {
            let stream = TokioIo::new(self.connect().await?);
            let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
            let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
            let request = Request::get(&entry.url_path)
                .header(HOST, self.proxy.to_string())
                .header(RANGE, "bytes=0-")
                .body(Empty::<Bytes>::new())?;
            let asked = Instant::now();
            let (head, mut body) = sender.send_request(request).await?.into_parts();
            ensure!(
                head.status.is_success(),
                "the proxy answered {}",
                head.status
            );
            let (mut wait, mut received) = (None, 0);
            while received <= bytes
                && let Some(frame) = body.frame().await
            {
                wait.get_or_insert_with(|| asked.elapsed());
                received += frame?.data_ref().map_or(0, Bytes::len) as u64;
                let due = asked + Duration::from_secs_f64(received as f64 / BYTES_PER_SECOND);
                tokio::time::sleep_until(due.into()).await;
            }
            let cache_status = head
                .headers
                .get("cache-status")
                .and_then(|value| value.to_str().ok());
            Ok((
                cache_status.unwrap_or_default().to_owned(),
                wait.unwrap_or_default(),
            ))
        })
        .await?
    }
}

fn is_refusal(error: &anyhow::Error) -> bool {
    error.downcast_ref().map(io::Error::kind) == Some(io::ErrorKind::ConnectionRefused)
}

/// Titles to play, each with the bytes watched from its head.
fn plays<'a>(titles: &[&'a Entry], seed: u64) -> Vec<(&'a Entry, u64)> {
    let mut workload = Workload {
        plays: ROUND_PLAYS,
        titles: titles.len(),
        ..Workload::preset(Preset::Shorts, seed)
    };
    workload.taste.zipf_exponent = ZIPF_EXPONENT;
    let playable = |title: &&Entry| title.length.min(MAX_PLAY_BYTES);
    let lengths: Vec<u64> = titles.iter().map(playable).collect();
    let generated = workload.generate_in_detail(&lengths);
    let requests = generated.trace.requests.iter();
    requests
        .filter_map(|request| match generated.objects[request.title as usize] {
            Object::Title(number) => Some((titles[number as usize], request.bytes)),
            Object::Segment { .. } | Object::Small(_) => None,
        })
        .collect()
}

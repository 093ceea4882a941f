//! A distant origin: it answers late, sends at a set rate, and counts what it is asked for.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{Instant, sleep, sleep_until};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
/// The most that is written, read or compared at once.
pub const PIECE_BYTES: usize = 64 << 10;
/// A prime, so that a chunk in the wrong place never has the right bytes.
const PERIOD_BYTES: u64 = 4_194_301;
/// A sender may make up for this much lateness of its timer, but not for time spent blocked.
const TIMER_SLACK: Duration = Duration::from_millis(10);
const UNCACHEABLE: &str = "/private-";

static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let mut noise = vec![0; PERIOD_BYTES as usize];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    noise.extend_from_within(..PIECE_BYTES);
    noise
});

/// A resource whose length, cacheability and bytes all follow from its path.
#[derive(Clone)]
pub struct Title {
    pub path: String,
    pub length: u64,
    shift: u64,
}

impl Title {
    pub fn new(name: &str, length: u64) -> Self {
        Self::at(format!("/{length}/{name}"), length)
    }

    pub fn uncacheable(name: &str, length: u64) -> Self {
        Self::at(format!("/{length}{UNCACHEABLE}{name}"), length)
    }

    fn at(path: String, length: u64) -> Self {
        let mut hasher = DefaultHasher::new();
        path.hash(&mut hasher);
        let shift = hasher.finish() % PERIOD_BYTES;
        Self {
            path,
            length,
            shift,
        }
    }

    /// `count` is at most [`PIECE_BYTES`].
    pub fn bytes(&self, offset: u64, count: usize) -> &'static [u8] {
        &NOISE[((offset + self.shift) % PERIOD_BYTES) as usize..][..count]
    }

    fn head(&self, range: Option<&Range<u64>>) -> String {
        let (status, count) = match range {
            Some(Range { start, end }) => {
                let (last, length) = (end - 1, self.length);
                let field = format!("Content-Range: bytes {start}-{last}/{length}");
                (format!("206 Partial Content\r\n{field}"), end - start)
            }
            None => ("200 OK".to_owned(), self.length),
        };
        let control = if self.path.contains(UNCACHEABLE) {
            "no-store"
        } else {
            "max-age=86400"
        };
        format!(
            "HTTP/1.1 {status}\r\nContent-Length: {count}\r\nContent-Type: {}\r\nDate: {}\r\n\
             Cache-Control: {control}\r\nETag: \"{}\"\r\nAccept-Ranges: bytes\r\n\r\n",
            mime_guess::from_path(&self.path).first_or_octet_stream(),
            httpdate::fmt_http_date(std::time::SystemTime::now()),
            self.shift,
        )
    }
}

/// The way from the origin to one connection.
#[derive(Clone, Copy)]
pub struct Link {
    pub delay: Duration,
    pub bytes_per_second: u64,
}

impl Link {
    pub const DISTANT: Self = Self {
        delay: Duration::from_millis(50),
        bytes_per_second: 16 * MIB,
    };
    pub const NEAR: Self = Self {
        delay: Duration::ZERO,
        bytes_per_second: 1024 * MIB,
    };
}

#[derive(Default)]
struct Counters {
    requests: AtomicU64,
    bytes: AtomicU64,
}

pub struct Cost {
    pub requests: u64,
    pub bytes: u64,
}

pub struct PacedOrigin {
    pub address: SocketAddr,
    counters: Arc<Counters>,
    task: JoinHandle<()>,
}

impl PacedOrigin {
    /// Must be called within a runtime.
    pub fn start(link: Link) -> Result<Self> {
        LazyLock::force(&NOISE);
        let socket = TcpSocket::new_v4()?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let listener = socket.listen(4096)?;
        let (address, counters) = (listener.local_addr()?, Arc::<Counters>::default());
        let shared = counters.clone();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                match listener.accept().await {
                    Ok((stream, _)) => drop(connections.spawn(serve(stream, link, shared.clone()))),
                    Err(error) => return eprintln!("the origin stops accepting: {error}"),
                }
                // Caches hang up in mid-response, so a connection's error is no news.
                while connections.try_join_next().is_some() {}
            }
        });
        Ok(Self {
            address,
            counters,
            task,
        })
    }

    /// Waits until the origin has gone quiet, and returns what it did since the last call.
    pub async fn settle(&self) -> Cost {
        let Counters { requests, bytes } = &*self.counters;
        loop {
            let before = (requests.load(Relaxed), bytes.load(Relaxed));
            sleep(Duration::from_millis(250)).await;
            if before == (requests.load(Relaxed), bytes.load(Relaxed)) {
                return Cost {
                    requests: requests.swap(0, Relaxed),
                    bytes: bytes.swap(0, Relaxed),
                };
            }
        }
    }
}

impl Drop for PacedOrigin {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn serve(stream: TcpStream, link: Link, counters: Arc<Counters>) -> Result<()> {
    stream.set_nodelay(true)?;
    // Bytes count as sent when the kernel takes them, so it must not take many in advance.
    socket2::SockRef::from(&stream).set_tcp_notsent_lowat(PIECE_BYTES as u32)?;
    let mut stream = BufReader::new(stream);
    loop {
        let (title, range) = read_request(&mut stream).await?;
        counters.requests.fetch_add(1, Relaxed);
        if !link.delay.is_zero() {
            sleep(link.delay).await;
        }
        stream
            .write_all(title.head(range.as_ref()).as_bytes())
            .await?;
        let span = range.unwrap_or(0..title.length);
        let mut due = Instant::now();
        for offset in span.clone().step_by(PIECE_BYTES) {
            if due > Instant::now() {
                sleep_until(due).await;
            }
            let count = (span.end - offset).min(PIECE_BYTES as u64);
            stream
                .write_all(title.bytes(offset, count as usize))
                .await?;
            counters.bytes.fetch_add(count, Relaxed);
            due = due.max(Instant::now() - TIMER_SLACK)
                + Duration::from_secs_f64(count as f64 / link.bytes_per_second as f64);
        }
    }
}

async fn read_request(stream: &mut BufReader<TcpStream>) -> Result<(Title, Option<Range<u64>>)> {
    let mut line = String::new();
    stream.read_line(&mut line).await?;
    let target = line.split(' ').nth(1).context("no request")?;
    let length = target.split('/').nth(1).context("no length")?.parse()?;
    let title = Title::at(target.to_owned(), length);
    let mut range = None;
    loop {
        line.clear();
        stream.read_line(&mut line).await?;
        match line.split_once(':') {
            Some((name, value)) if name.eq_ignore_ascii_case("range") => {
                range = parse_range(value.trim(), length);
            }
            Some(_) => {}
            None => return Ok((title, range)),
        }
    }
}

fn parse_range(value: &str, length: u64) -> Option<Range<u64>> {
    let (first, last) = value.strip_prefix("bytes=")?.split_once('-')?;
    let end = last
        .parse()
        .map_or(length, |last: u64| last.saturating_add(1));
    Some(first.parse().ok()?..end.min(length)).filter(|range| !range.is_empty())
}

//! A request's way: look up, revalidate, fill, respond.

mod ask;
mod body;
mod error;
mod fetch;
mod fill;
mod flight;
mod lookup;
mod pull;
mod reader;
mod relay;
mod respond;
mod resume;
mod status;
mod tunnel;

use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use http::{Request, Response};
use hyper::body::{Body as _, Incoming};
use hyper::upgrade::OnUpgrade;

use self::ask::Ask;
pub use self::body::Body;
use self::error::ProxyError;
use self::flight::Flights;
use self::lookup::Step;
use crate::access_log::AccessLog;
use crate::config::Config;
use crate::http::Usability;
use crate::memory::{Budget, Reservation};
use crate::metrics::Metrics;
use crate::origin::Origin;
use crate::store::{Arena, Store};

const MOST_UNCACHEABLE_MARKS: u64 = 8192;
const UNCACHEABLE_MARK_LIFETIME: Duration = Duration::from_secs(120);
/// hyper's two buffers, the connection's task and a response's reader.
const CONNECTION_BYTES: u64 = 20 << 10;

pub struct Proxy {
    config: Config,
    metrics: Arc<Metrics>,
    budget: Arc<Budget>,
    store: Arc<Store>,
    origin: Origin,
    flights: Flights,
    access_log: Option<Arc<AccessLog>>,
    /// Requests whose last answer could not be kept. They go to the origin unchanged and wait for
    /// no one, and their answer is still kept if it has become cacheable.
    uncacheable: moka::sync::Cache<u64, ()>,
    /// This process's name in `Via`. It is unique, so that one Headstart can shield another.
    pseudonym: String,
}

/// One client connection. Responses refer to this rather than to the proxy, whose reference count
/// all threads would otherwise share.
pub struct Client {
    proxy: Arc<Proxy>,
    address: IpAddr,
    /// A body is under way whose end only the closing of the connection will mark.
    unframed: AtomicBool,
    /// How much to hand over in one piece, before rounding up to the end of a chunk.
    burst_bytes: AtomicU32,
    _buffers: Reservation,
}

/// A hit is ready at once, and so pays for none of the state that a miss needs.
pub enum Answer {
    Ready(Response<Body>),
    Later(Pin<Box<dyn Future<Output = Response<Body>> + Send>>),
}

impl Proxy {
    /// Must be called inside a runtime.
    pub fn new(config: &Config) -> io::Result<Arc<Self>> {
        let url = config
            .origins
            .first()
            .ok_or_else(|| io::Error::other("no origin is configured"))?;
        let metrics = Arc::new(Metrics::default());
        let budget = Arc::new(Budget::new(config.memory));
        let uncacheable = moka::sync::Cache::builder()
            .max_capacity(MOST_UNCACHEABLE_MARKS)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .time_to_live(UNCACHEABLE_MARK_LIFETIME)
            .build();
        let access_log = config
            .log
            .access_path()
            .map(|path| AccessLog::open(path, config.log.access_format, metrics.clone()));
        Ok(Arc::new(Self {
            config: config.clone(),
            access_log: access_log.transpose()?,
            store: Store::new(config, budget.clone(), metrics.clone())?,
            origin: Origin::new(url, config, budget.clone(), metrics.clone()),
            metrics,
            budget,
            flights: Flights::default(),
            uncacheable,
            pseudonym: format!("headstart-{:08x}", fastrand::u32(..)),
        }))
    }

    /// The metrics, with the store's gauges brought up to date.
    pub fn metrics(&self) -> &Metrics {
        self.store.update_gauges();
        &self.metrics
    }

    /// The metrics, for counting.
    pub fn counters(&self) -> &Metrics {
        &self.metrics
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Writes the access log's queued lines.
    pub fn flush_log(&self) {
        self.access_log.iter().for_each(|log| log.flush());
    }

    pub fn arena(&self) -> &Arena {
        self.store.arena()
    }
}

impl Client {
    pub fn new(proxy: Arc<Proxy>, address: IpAddr) -> Arc<Self> {
        let _buffers = proxy.budget.buffers.reserve(CONNECTION_BYTES);
        Arc::new(Self {
            proxy,
            address: address.to_canonical(),
            unframed: AtomicBool::new(false),
            burst_bytes: AtomicU32::new(1),
            _buffers,
        })
    }

    pub fn proxy(&self) -> &Proxy {
        &self.proxy
    }

    pub fn address(&self) -> IpAddr {
        self.address
    }

    /// Sizes the pieces of a hit for a socket that queues `unsent_bytes`. Larger ones take fewer
    /// calls, but keep more from being freed while a client stalls.
    pub fn set_unsent_limit(&self, unsent_bytes: u32) {
        self.burst_bytes.store(unsent_bytes / 4, Relaxed);
    }

    fn burst_bytes(&self) -> u64 {
        self.burst_bytes.load(Relaxed).into()
    }

    /// Whether an orderly close would pass a cut body off as complete.
    pub fn needs_reset(&self) -> bool {
        self.unframed.load(Relaxed)
    }

    pub fn answer(self: &Arc<Self>, request: Request<Incoming>) -> Answer {
        let (mut parts, body) = request.into_parts();
        let upgrade = parts.extensions.remove::<OnUpgrade>();
        let ask = Ask::new(self.clone(), parts);
        if let Err(error) = ask.check() {
            return Answer::Ready(error.into_response(&ask));
        }
        let upload = Some(body).filter(|body| !body.is_end_stream());
        if let Some(reason) = ask.bypass(upload.is_some()) {
            return later(ask, move |ask| async move {
                relay::forward(&ask, upload, reason).await
            });
        }
        if let Some(upgrade) =
            upgrade.filter(|_| ask.demands.upgrade && tunnel::is_websocket(&ask.headers))
        {
            return later(ask, move |ask| tunnel::open(ask, upgrade));
        }
        if let Some(response) = self.hit_in_one_piece(&ask) {
            return Answer::Ready(response);
        }
        later(ask, |ask| async move {
            // A second round follows only when the title turned out to have changed.
            for _ in 0..2 {
                if let Step::Done(response) = lookup::resolve(&ask, SystemTime::now()).await? {
                    return Ok(response);
                }
            }
            relay::forward(&ask, None, crate::http::Bypass::Unstable).await
        })
    }

    fn hit_in_one_piece(&self, ask: &Ask) -> Option<Response<Body>> {
        let title = self.proxy.store.find(&ask.key, &ask.headers)?;
        let head = title.head();
        let fresh = title.usability(&ask.demands, ask.arrived_at) == Usability::Fresh;
        fresh
            .then(|| respond::at_once(ask, &title, &head))
            .flatten()
    }
}

fn later<Work>(ask: Ask, work: impl FnOnce(Arc<Ask>) -> Work + Send + 'static) -> Answer
where
    Work: Future<Output = Result<Response<Body>, ProxyError>> + Send,
{
    let ask = Arc::new(ask);
    Answer::Later(Box::pin(async move {
        work(ask.clone())
            .await
            .unwrap_or_else(|error| error.into_response(&ask))
    }))
}

//! What a serving process sets up once: its log, its file limit, its allocator and its runtime.

use std::io::{self, IsTerminal};
use std::{env, thread};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tracing::Level;

use crate::config::{Log, LogFormat, LogLevel};
use crate::store::steady_heap;

/// Sets the process up, and runs `work` to its end.
pub fn run(log: &Log, work: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    start_logging(log);
    raise_open_file_limit();
    steady_heap();
    let runtime =
        runtime().map_err(|error| anyhow::anyhow!("cannot start the runtime: {error}"))?;
    let outcome = runtime.block_on(work);
    // Dropping the runtime would wait for blocking tasks, such as a name look-up that hangs.
    runtime.shutdown_background();
    outcome
}

fn start_logging(log: &Log) {
    let level = match log.level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
        LogLevel::Trace => Level::TRACE,
    };
    let colour =
        io::stderr().is_terminal() && env::var_os("NO_COLOR").is_none_or(|value| value.is_empty());
    let logger = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(level)
        .with_target(false)
        .with_ansi(colour)
        // It would report a closed standard error with `eprintln!`, which then panics.
        .log_internal_errors(false);
    match log.format {
        LogFormat::Text => logger.init(),
        LogFormat::Json => logger.json().flatten_event(true).init(),
    }
}

/// The usual soft limit of 1024 would cap the proxy at about 500 viewers.
fn raise_open_file_limit() {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(
        Resource::Nofile,
        Rlimit {
            current: maximum,
            maximum,
        },
    ) {
        tracing::warn!(%error, limit = current, "cannot raise the limit on open files");
    }
}

/// On one CPU, work stealing only adds wake-ups. The count respects affinity and cgroup quotas.
fn runtime() -> io::Result<Runtime> {
    let mut builder = match thread::available_parallelism() {
        Ok(cpus) if cpus.get() == 1 => Builder::new_current_thread(),
        _ => Builder::new_multi_thread(),
    };
    builder.enable_all().build()
}

//! `headstart serve`.

use super::daemon::{self, Daemon};
use super::{print, process, settings};

pub fn run(arguments: settings::Arguments) -> anyhow::Result<()> {
    let (config, sources) = arguments.load()?;
    process::run(&config.log.clone(), async {
        let daemon = Daemon::start(config).await.map_err(|error| match error {
            daemon::Error::Listen { key, .. } => sources.error(key, error).into(),
            _ => anyhow::Error::new(error),
        })?;
        let (proxy, admin) = (daemon.proxy_address(), daemon.admin_address());
        if let Err(error) = print(&format!("proxy: http://{proxy}\nadmin: http://{admin}\n")) {
            tracing::warn!(%error, "cannot print the addresses");
        }
        Ok(daemon.run_until_signal().await?)
    })
}

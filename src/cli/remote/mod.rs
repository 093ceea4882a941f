//! `purge` and `warm`: clients of the admin API.

mod node;
mod purge;
mod warm;

use std::io::{self, Write};

use anyhow::{Context, bail};
use http::HeaderValue;

use self::node::{Failure, Node};
pub use self::purge::{Purge, purge};
pub use self::warm::{Warm, warm};

/// The proxies to speak to.
#[derive(Debug, clap::Args)]
struct Nodes {
    /// An admin listener, as HOST:PORT or http://HOST:PORT; repeat it for several proxies
    #[arg(
        long,
        value_name = "ADDR",
        env = "HEADSTART_ADMIN",
        value_delimiter = ',',
        default_value = "127.0.0.1:9180"
    )]
    admin: Vec<Node>,
    /// The admin token
    #[arg(long, env = "HEADSTART_ADMIN_TOKEN", hide_env_values = true)]
    token: Option<String>,
}

impl Nodes {
    /// Has every node do every task, whatever fails. `perform` returns the line to print.
    fn each<T>(
        &self,
        tasks: &[T],
        name: impl Fn(&T) -> &str,
        perform: impl AsyncFn(&Node, Option<&HeaderValue>, &T) -> Result<String, Failure>,
    ) -> anyhow::Result<()> {
        let authorization = self.authorization()?;
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()
            .context("cannot start the runtime")?;
        let mut failed_nodes = Vec::new();
        for node in &self.admin {
            let label = if self.admin.len() > 1 {
                format!("{node}: ")
            } else {
                String::new()
            };
            let mut done = 0;
            for task in tasks {
                let name = printable(name(task));
                match runtime.block_on(perform(node, authorization.as_ref(), task)) {
                    Ok(line) => {
                        done += 1;
                        super::print(&format!("{label}{name}: {line}\n"))
                            .context("cannot print")?;
                    }
                    Err(failure) => {
                        let _ = writeln!(
                            io::stderr(),
                            "{label}{name}: {}",
                            printable(&failure.to_string())
                        );
                        if failure.is_of_the_node() {
                            break;
                        }
                    }
                }
            }
            if done < tasks.len() {
                failed_nodes.push(format!("{node} ({done} of {} done)", tasks.len()));
            }
        }
        // Dropping the runtime would wait for a name look-up that hangs.
        runtime.shutdown_background();
        if !failed_nodes.is_empty() {
            bail!("failed on {}", failed_nodes.join(", "));
        }
        Ok(())
    }

    fn authorization(&self) -> anyhow::Result<Option<HeaderValue>> {
        let token = self
            .token
            .as_deref()
            .map(str::trim)
            .filter(|token| !token.is_empty());
        let value = token.map(|token| HeaderValue::try_from(format!("Bearer {token}")));
        value
            .transpose()
            .context("the token has a control character")
    }
}

/// Keeps a name from steering the terminal or forging a line.
fn printable(text: &str) -> String {
    let escape = |letter: char| {
        if letter.is_control() {
            letter.escape_default().to_string()
        } else {
            letter.to_string()
        }
    };
    text.chars().map(escape).collect()
}

//! `headstart warm`.

use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};
use bytesize::ByteSize;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Deserialize;

use super::node::{Failure, Lines};
use super::{Nodes, printable};
use crate::config::decode_text;

const MAX_LIST_SIZE: ByteSize = ByteSize::mib(64);

#[derive(Debug, clap::Args)]
pub struct Warm {
    /// A path, or an absolute URL whose host chooses the route
    #[arg(value_name = "URL", required_unless_present_any = ["from", "url"])]
    urls: Vec<String>,
    /// The same as a URL by itself
    #[arg(long, value_name = "URL")]
    url: Vec<String>,
    /// Only this much of each title's start, such as 4MiB [default: all]
    #[arg(long, value_name = "SIZE")]
    bytes: Option<ByteSize>,
    /// A file of URLs, one a line, or - for standard input; lines that start with # are skipped
    #[arg(long, value_name = "FILE")]
    from: Option<PathBuf>,
    #[command(flatten)]
    nodes: Nodes,
}

#[derive(Deserialize)]
struct Report {
    state: String,
    length: Option<u64>,
    wanted_bytes: Option<u64>,
    cached_bytes: u64,
    error: Option<String>,
}

pub fn warm(arguments: Warm) -> anyhow::Result<()> {
    let Warm {
        mut urls,
        url,
        bytes,
        from,
        nodes,
    } = arguments;
    urls.extend(url);
    if let Some(path) = from {
        urls.extend(read_list(&path).with_context(|| format!("cannot read {}", path.display()))?);
        ensure!(!urls.is_empty(), "{} lists no URL", path.display());
    }
    let bytes = bytes.map(|size| size.as_u64().to_string());
    nodes.each(
        &urls,
        |url| url,
        async |node, authorization, url| {
            let mut parameters = vec![("url", url.as_str())];
            parameters.extend(bytes.as_deref().map(|bytes| ("bytes", bytes)));
            follow(
                node.post("/api/warm", &parameters, authorization).await?,
                url,
            )
            .await
        },
    )
}

fn read_list(path: &Path) -> anyhow::Result<Vec<String>> {
    let source: Box<dyn Read> = if path == Path::new("-") {
        Box::new(io::stdin())
    } else {
        Box::new(File::open(path)?)
    };
    let mut bytes = Vec::new();
    source
        .take(MAX_LIST_SIZE.as_u64() + 1)
        .read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_LIST_SIZE.as_u64(),
        "it is larger than {MAX_LIST_SIZE}"
    );
    let text = decode_text(&bytes).map_err(|error| anyhow!("line {}: {error}", error.line))?;
    let urls = text
        .lines()
        .map(str::trim)
        .filter(|line| !line.is_empty() && !line.starts_with('#'));
    Ok(urls.map(String::from).collect())
}

/// Shows the progress, which indicatif draws only on a terminal, until the last report.
async fn follow(mut lines: Lines, url: &str) -> Result<String, Failure> {
    let style =
        ProgressStyle::with_template("{prefix:8} {bar:24} {bytes}/{total_bytes} {wide_msg}");
    let bar = ProgressBar::no_length()
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_message(printable(url))
        .with_finish(ProgressFinish::AndClear);
    loop {
        let report: Report = lines.next().await?;
        let held = report.length.map(|length| {
            format!(
                "{} of {} cached",
                ByteSize(report.cached_bytes),
                ByteSize(length)
            )
        });
        match (report.error, held) {
            (Some(error), Some(held)) => {
                return Err(Failure::Incomplete(format!("{error}; {held}")));
            }
            (Some(error), None) => return Err(Failure::Incomplete(error)),
            (None, held) if report.state == "done" => return Ok(held.unwrap_or(report.state)),
            (None, _) => {}
        }
        bar.set_prefix(printable(&report.state));
        bar.set_length(report.wanted_bytes.unwrap_or(0));
        bar.set_position(report.cached_bytes);
    }
}

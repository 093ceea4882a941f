//! `headstart purge`.

use serde::Deserialize;

use super::Nodes;

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("what").required(true).multiple(true))]
pub struct Purge {
    /// An absolute URL, or a path to purge on every route and host
    #[arg(value_name = "URL", group = "what")]
    urls: Vec<String>,
    /// The same as a URL by itself
    #[arg(long, value_name = "URL", group = "what")]
    url: Vec<String>,
    /// Everything whose path or absolute URL starts with this; / is everything
    #[arg(long, group = "what")]
    prefix: Vec<String>,
    /// Everything with this tag in Surrogate-Key or Cache-Tag
    #[arg(long, group = "what")]
    tag: Vec<String>,
    /// Keep the bytes, but have the origin confirm them before their next use
    #[arg(long)]
    soft: bool,
    #[command(flatten)]
    nodes: Nodes,
}

#[derive(Deserialize)]
struct Purged {
    purged: u64,
}

pub fn purge(arguments: Purge) -> anyhow::Result<()> {
    let Purge {
        urls,
        url,
        prefix,
        tag,
        soft,
        nodes,
    } = arguments;
    let kinds = [
        ("url", urls),
        ("url", url),
        ("prefix", prefix),
        ("tag", tag),
    ];
    let tasks: Vec<_> = kinds
        .into_iter()
        .flat_map(|(kind, values)| values.into_iter().map(move |value| (kind, value)))
        .collect();
    let (softness, verb) = if soft {
        ("true", "marked stale")
    } else {
        ("false", "purged")
    };
    nodes.each(
        &tasks,
        |(_, value)| value,
        async |node, authorization, (kind, value)| {
            let parameters = [(*kind, value.as_str()), ("soft", softness)];
            let mut lines = node.post("/api/purge", &parameters, authorization).await?;
            Ok(match lines.next::<Purged>().await?.purged {
                1 => format!("1 title {verb}"),
                count => format!("{count} titles {verb}"),
            })
        },
    )
}

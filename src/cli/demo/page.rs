//! The origin's front page: the titles and a player.

use bytesize::ByteSize;

use super::catalogue::Catalogue;

const MAX_LISTED: usize = 500;

pub fn render(catalogue: &Catalogue) -> String {
    // URL paths are percent-encoded, which leaves nothing that HTML would read as markup.
    let mut items: Vec<String> = catalogue
        .titles()
        .take(MAX_LISTED)
        .map(|title| {
            let (path, name, size) = (&title.url_path, escape(&title.name), ByteSize(title.length));
            format!("<li><a href=\"{path}\"><bdi>{name}</bdi><small>{size}</small></a></li>")
        })
        .collect();
    let unlisted = catalogue.titles().count() - items.len();
    if unlisted > 0 {
        items.push(format!("<li><small>and {unlisted} more</small></li>"));
    }
    let poster = catalogue
        .cover()
        .map(|cover| format!("poster=\"{}\"", cover.url_path));
    include_str!("page.html")
        .replace("{poster}", &poster.unwrap_or_default())
        .replace("{titles}", &items.join("\n"))
}

/// For text between tags.
fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

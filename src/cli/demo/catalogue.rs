//! The files that the demo's origin offers. A request picks from this list and never names a path.

use std::io::{self, Cursor};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, ensure};
use bytes::Bytes;
use indexmap::IndexMap;
use mime_guess::{Mime, mime};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use tokio::io::{AsyncRead, AsyncSeek};

use super::generate;

/// The most directory entries looked at.
const MAX_ENTRIES: usize = 50_000;
const ESCAPED_IN_PATHS: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_');

/// Entries by the bytes of their names, which need not be UTF-8.
pub struct Catalogue(IndexMap<Vec<u8>, Entry>);

pub struct Entry {
    pub name: String,
    /// Percent-encoded, with its leading slash.
    pub url_path: String,
    pub content_type: Mime,
    /// When the demo started; `open` gives the present length.
    pub length: u64,
    content: Content,
}

enum Content {
    Generated(Bytes, SystemTime),
    /// A path without symbolic links.
    File(PathBuf),
}

pub trait Reader: AsyncRead + AsyncSeek + Send + Unpin {}
impl<T: AsyncRead + AsyncSeek + Send + Unpin> Reader for T {}

pub struct Opened {
    pub reader: Box<dyn Reader>,
    pub length: u64,
    pub modified: SystemTime,
}

impl Catalogue {
    pub fn generated() -> anyhow::Result<Self> {
        let mut catalogue = Self(IndexMap::new());
        for (name, bytes) in generate::files().context("cannot generate the demo's media")? {
            let length = bytes.len() as u64;
            catalogue.insert(
                Path::new(name),
                length,
                Content::Generated(bytes.into(), SystemTime::now()),
            );
        }
        Ok(catalogue)
    }

    /// The files in and below `directory`, less hidden ones and links that lead out of it.
    pub fn from_directory(directory: &Path) -> anyhow::Result<Self> {
        let unreadable = || format!("--media {}: cannot read the directory", directory.display());
        let root = directory.canonicalize().with_context(unreadable)?;
        let mut catalogue = Self(IndexMap::new());
        for path in walk(&root).with_context(unreadable)? {
            if let Err(error) = catalogue.insert_file(&root, &path) {
                tracing::warn!(?path, %error, "left out of the demo");
            }
        }
        ensure!(
            catalogue.titles().next().is_some(),
            "--media {}: no audio or video files in the directory",
            directory.display()
        );
        catalogue.0.sort_keys();
        Ok(catalogue)
    }

    fn insert_file(&mut self, root: &Path, path: &Path) -> anyhow::Result<()> {
        let target = path.canonicalize()?;
        ensure!(target.starts_with(root), "it links out of the directory");
        let metadata = target.metadata()?;
        ensure!(metadata.is_file(), "it is not a regular file");
        self.insert(
            path.strip_prefix(root)?,
            metadata.len(),
            Content::File(target),
        );
        Ok(())
    }

    fn insert(&mut self, name: &Path, length: u64, content: Content) {
        let bytes = name.as_os_str().as_bytes();
        let extension = name.extension().unwrap_or_default().to_string_lossy();
        let entry = Entry {
            name: name.to_string_lossy().into_owned(),
            url_path: format!("/{}", percent_encode(bytes, ESCAPED_IN_PATHS)),
            content_type: mime_guess::from_ext(&extension).first_or_octet_stream(),
            length,
            content,
        };
        self.0.insert(bytes.to_vec(), entry);
    }

    pub fn find(&self, url_path: &str) -> Option<&Entry> {
        let name: Vec<u8> = percent_decode_str(url_path.strip_prefix('/')?).collect();
        self.0.get(&name)
    }

    /// The audio and video. Never empty.
    pub fn titles(&self) -> impl Iterator<Item = &Entry> {
        self.0.values().filter(|entry| {
            entry.length > 0 && [mime::AUDIO, mime::VIDEO].contains(&entry.content_type.type_())
        })
    }

    /// The first image.
    pub fn cover(&self) -> Option<&Entry> {
        self.0
            .values()
            .find(|entry| entry.content_type.type_() == mime::IMAGE)
    }

    pub fn title_bytes(&self) -> u64 {
        self.titles()
            .map(|title| title.length)
            .fold(0, u64::saturating_add)
    }
}

impl Entry {
    pub async fn open(&self) -> io::Result<Opened> {
        match &self.content {
            Content::Generated(bytes, made) => Ok(Opened {
                reader: Box::new(Cursor::new(bytes.clone())),
                length: self.length,
                modified: *made,
            }),
            Content::File(path) => {
                // A link or a pipe may have taken the file's place since it was listed.
                if tokio::fs::canonicalize(path).await? != *path
                    || !tokio::fs::metadata(path).await?.is_file()
                {
                    return Err(io::ErrorKind::NotFound.into());
                }
                let file = tokio::fs::File::open(path).await?;
                let metadata = file.metadata().await?;
                Ok(Opened {
                    reader: Box::new(file),
                    length: metadata.len(),
                    modified: metadata.modified()?,
                })
            }
        }
    }
}

/// Everything visible below `root` but directories. It follows no links, so it cannot loop.
fn walk(root: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    let mut directories = vec![root.to_owned()];
    let mut seen = 0;
    while let Some(directory) = directories.pop() {
        let entries = match directory.read_dir() {
            Ok(entries) => entries,
            Err(error) if directory == root => return Err(error),
            Err(error) => {
                tracing::warn!(?directory, %error, "left out of the demo");
                continue;
            }
        };
        for entry in entries {
            seen += 1;
            if seen > MAX_ENTRIES {
                tracing::warn!("the demo looks at only the first {MAX_ENTRIES} directory entries");
                return Ok(files);
            }
            let entry = entry?;
            if !entry.file_name().as_bytes().starts_with(b".") {
                let list = if entry.file_type()?.is_dir() {
                    &mut directories
                } else {
                    &mut files
                };
                list.push(entry.path());
            }
        }
    }
    Ok(files)
}

//! Settings written as strings: addresses, URLs and names, for `#[serde(with = "...")]`.

use std::fmt;
use std::marker::PhantomData;
use std::net::SocketAddr;

use http::{HeaderName, Uri};
use serde::Serializer;
use serde::de::{self, DeserializeSeed, Deserializer, SeqAccess, Visitor};

use crate::policy::Kind;

/// One way to spell a value as a string.
pub trait Word {
    type Value: ToString;

    /// The error is the cause, as the user reads it.
    fn parse(text: &str) -> Result<Self::Value, String>;

    fn serialize<S: Serializer>(value: &Self::Value, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&value.to_string())
    }

    fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self::Value, D::Error> {
        deserializer.deserialize_str(WordVisitor::<Self>(PhantomData))
    }
}

/// Parses inside the visitor, so that an error points at the item and not at its list.
struct WordVisitor<W: ?Sized>(PhantomData<W>);

impl<W: Word + ?Sized> Visitor<'_> for WordVisitor<W> {
    type Value = W::Value;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a string in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<W::Value, E> {
        W::parse(text.trim()).map_err(E::custom)
    }
}

impl<'de, W: Word> DeserializeSeed<'de> for WordVisitor<W> {
    type Value = W::Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<W::Value, D::Error> {
        deserializer.deserialize_str(self)
    }
}

/// An array of `W`.
pub struct List<W>(PhantomData<W>);

impl<W: Word> List<W> {
    pub fn serialize<S: Serializer>(values: &[W::Value], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(values.iter().map(ToString::to_string))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<W::Value>, D::Error> {
        deserializer.deserialize_seq(Self(PhantomData))
    }
}

impl<'de, W: Word> Visitor<'de> for List<W> {
    type Value = Vec<W::Value>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(r#"a list in square brackets, such as ["..."]"#)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        let mut values = Vec::new();
        while let Some(value) = items.next_element_seed(WordVisitor::<W>(PhantomData))? {
            values.push(value);
        }
        Ok(values)
    }
}

/// A `W`, or the empty string for none.
pub struct Optional<W>(PhantomData<W>);

impl<W: Word> Optional<W> {
    pub fn serialize<S: Serializer>(
        value: &Option<W::Value>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&value.as_ref().map(ToString::to_string).unwrap_or_default())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<W::Value>, D::Error> {
        deserializer.deserialize_str(Self(PhantomData))
    }
}

impl<W: Word> Visitor<'_> for Optional<W> {
    type Value = Option<W::Value>;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a string in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Self::Value, E> {
        let text = Some(text.trim()).filter(|text| !text.is_empty());
        text.map(W::parse).transpose().map_err(E::custom)
    }
}

pub struct Address;

impl Word for Address {
    type Value = SocketAddr;

    fn parse(text: &str) -> Result<SocketAddr, String> {
        text.parse().map_err(|_| {
            format!("{text:?} is not an IP address and a port, such as 127.0.0.1:8080 or [::]:8080")
        })
    }
}

pub struct OriginUrl;

impl Word for OriginUrl {
    type Value = Uri;

    fn parse(text: &str) -> Result<Uri, String> {
        // These two come first and do not quote the URL, which may hold a secret.
        if text.contains('@') {
            return Err(
                "an origin URL takes no user name or password (in a path, write @ as %40)".into(),
            );
        }
        if text.contains(['?', '#']) {
            return Err("an origin URL takes no query or fragment".into());
        }
        if !text.contains("://") {
            return Err(format!(
                "{text:?} has no scheme; write it as http://HOST[:PORT][/PATH]"
            ));
        }
        let url: Uri = text
            .parse()
            .map_err(|error| format!("{text:?} is not a URL: {error}"))?;
        if !matches!(url.scheme_str(), Some("http" | "https")) {
            return Err(format!(
                "{text:?} is not supported: an origin must start with http:// or https://"
            ));
        }
        let Some(authority) = url
            .authority()
            .filter(|authority| !authority.host().is_empty())
        else {
            return Err(format!("{text:?} has no host"));
        };
        // `Uri` takes a port that it cannot read for no port at all.
        if authority.as_str() != authority.host() && authority.port_u16().unwrap_or(0) == 0 {
            return Err(format!(
                "{text:?} has a bad port: it must be from 1 to 65535"
            ));
        }
        Ok(url)
    }
}

pub struct Header;

impl Word for Header {
    type Value = HeaderName;

    fn parse(text: &str) -> Result<HeaderName, String> {
        text.parse()
            .map_err(|_| format!("{text:?} is not a header name"))
    }
}

/// `type/subtype` or `type/*`, in lower case.
pub struct ContentType;

impl Word for ContentType {
    type Value = String;

    fn parse(text: &str) -> Result<String, String> {
        match text.split_once('/') {
            Some((family, subtype))
                if is_name(family, "-") && (subtype == "*" || is_name(subtype, "!#$&-^_.+")) =>
            {
                Ok(text.to_ascii_lowercase())
            }
            _ => Err(format!(
                "{text:?} is not a content type such as video/mp4 or video/*"
            )),
        }
    }
}

/// A file ending, in lower case and without its dot.
pub struct Extension;

impl Word for Extension {
    type Value = String;

    fn parse(text: &str) -> Result<String, String> {
        let ending = text.strip_prefix('.').unwrap_or(text);
        if !is_name(ending, "-_") {
            return Err(format!("{text:?} is not a file ending such as mp4"));
        }
        Ok(ending.to_ascii_lowercase())
    }
}

pub struct PolicyName;

impl Word for PolicyName {
    type Value = Kind;

    fn parse(text: &str) -> Result<Kind, String> {
        text.parse::<Kind>().map_err(|error| error.to_string())
    }
}

fn is_name(text: &str, punctuation: &str) -> bool {
    let allowed = |letter: char| letter.is_ascii_alphanumeric() || punctuation.contains(letter);
    !text.is_empty() && text.chars().all(allowed)
}

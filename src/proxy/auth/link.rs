//! Expiring signed URLs: nginx's `secure_link`, and HMAC-SHA256.

use std::io;
use std::time::UNIX_EPOCH;

use base64::Engine;
use base64::alphabet::URL_SAFE;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use md5::{Digest, Md5};
use ring::hmac;
use subtle::ConstantTimeEq;

use super::{Refusal, query};
use crate::config::{Link, LinkScheme, Term};
use crate::proxy::ask::Ask;

/// nginx takes a signature with or without its padding.
const BASE64URL: GeneralPurpose = GeneralPurpose::new(
    &URL_SAFE,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

pub(super) struct Verifier {
    rules: Link,
    keys: Keys,
}

enum Keys {
    Hmac(Vec<hmac::Key>),
    SecureLink {
        terms: Vec<Term>,
        secrets: Vec<String>,
    },
}

impl Verifier {
    pub fn new(rules: &Link) -> io::Result<Self> {
        let invalid = |(key, cause)| io::Error::other(format!("auth.{key}: {cause}"));
        let secrets = rules.read_secrets().map_err(invalid)?;
        let key = |secret: &String| hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes());
        let keys = match rules.scheme {
            LinkScheme::HmacSha256 => Keys::Hmac(secrets.iter().map(key).collect()),
            LinkScheme::SecureLink => Keys::SecureLink {
                terms: rules.terms().map_err(invalid)?,
                secrets,
            },
        };
        Ok(Self {
            rules: rules.clone(),
            keys,
        })
    }

    /// As in nginx, only a genuine link is called expired, and it holds through its last second.
    pub fn verify(&self, ask: &Ask) -> Result<(), Refusal> {
        let query = ask.uri.query().unwrap_or_default();
        let required = |name| query::exact(query, name)?.ok_or(Refusal::BadLink);
        let signature = BASE64URL
            .decode(required(self.rules.signature_parameter())?)
            .map_err(|_| Refusal::BadLink)?;
        let expires = required(self.rules.expires_parameter())?;
        let last_second = unix_seconds(expires).ok_or(Refusal::BadLink)?;
        if !self.is_genuine(ask, expires, &signature)? {
            return Err(Refusal::BadLink);
        }
        let now = ask
            .arrived_at
            .duration_since(UNIX_EPOCH)
            .unwrap_or_default();
        if last_second < now.as_secs() {
            return Err(Refusal::Expired);
        }
        Ok(())
    }

    fn is_genuine(&self, ask: &Ask, expires: &str, signature: &[u8]) -> Result<bool, Refusal> {
        match &self.keys {
            Keys::Hmac(keys) => {
                let message = self.message(ask, expires)?;
                let signed = |key| hmac::verify(key, message.as_bytes(), signature).is_ok();
                Ok(keys.iter().any(signed))
            }
            Keys::SecureLink { terms, secrets } => {
                secrets.iter().try_fold(false, |genuine, secret| {
                    let expected = secure_link_hash(terms, ask, expires, secret)?;
                    Ok(genuine | bool::from(expected[..].ct_eq(signature)))
                })
            }
        }
    }

    /// Six lines. No field can hold a line break, so no two requests share a message by accident.
    fn message(&self, ask: &Ask, expires: &str) -> Result<String, Refusal> {
        let (rules, path) = (&self.rules, ask.uri.path());
        let query = ask.uri.query().unwrap_or_default();
        let prefix = rules
            .prefix_parameter
            .as_ref()
            .map(|name| query::exact(query, name));
        let (scope, signed_path) = match prefix.transpose()?.flatten() {
            None => ("path", path),
            // The closing slash keeps /show/1 from opening /show/10.
            Some(prefix) if prefix.ends_with('/') && path.starts_with(prefix) => ("prefix", prefix),
            Some(_) => return Err(Refusal::BadLink),
        };
        let is_own = |parameter: &str| {
            let name = parameter.split('=').next();
            rules.parameters().any(|own| Some(own) == name)
        };
        let rest: Vec<_> = query::lasting(query)
            .filter(|parameter| !is_own(parameter))
            .collect();
        let address = rules.bind_address.then(|| ask.client_address().to_string());
        let host = rules.bind_host.then(|| host_name(ask));
        let [address, host] = [address, host].map(Option::unwrap_or_default);
        Ok([
            scope,
            signed_path,
            expires,
            &rest.join("&"),
            &address,
            &host,
        ]
        .join("\n"))
    }
}

fn secure_link_hash(
    terms: &[Term],
    ask: &Ask,
    expires: &str,
    secret: &str,
) -> Result<[u8; 16], Refusal> {
    let mut hash = Md5::new();
    for term in terms {
        match term {
            Term::Text(text) => hash.update(text),
            Term::Expires => hash.update(expires),
            Term::Secret => hash.update(secret),
            Term::RemoteAddress => hash.update(ask.client_address().to_string()),
            Term::Host => hash.update(host_name(ask)),
            Term::Uri => {
                let path = ask.normal_path();
                // nginx refuses these too. MD5's padding has them, so a link cannot be extended.
                if path.contains(&0) {
                    return Err(Refusal::BadLink);
                }
                hash.update(path);
            }
            Term::Argument(name) => {
                let found = query::find(ask.uri.query().unwrap_or_default(), name)?;
                hash.update(found.map_or("", |(_, value)| value));
            }
        }
    }
    Ok(hash.finalize().into())
}

/// Digits alone, within the range that nginx takes.
fn unix_seconds(text: &str) -> Option<u64> {
    let seconds: i64 = text.parse().ok()?;
    (seconds > 0 && !text.starts_with('+')).then_some(seconds.unsigned_abs())
}

/// nginx's `$host`: in lower case, without the port or a closing dot.
fn host_name(ask: &Ask) -> String {
    let authority = ask.host().unwrap_or_default();
    let name = match authority.rsplit_once(':') {
        Some((name, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => name,
        _ => authority,
    };
    name.strip_suffix('.').unwrap_or(name).to_ascii_lowercase()
}

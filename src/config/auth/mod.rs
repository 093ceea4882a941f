//! A route's `auth` table: signed links, an authorisation service, or both.

mod expression;
mod secrets;

use std::path::PathBuf;
use std::time::Duration;

use http::{HeaderName, Uri};
use serde::{Deserialize, Serialize};

pub use self::expression::Term;
use self::secrets::{HIDDEN, Secrets};
use super::units::{SECOND, Time};
use super::words::{Header, List, OriginUrl, Word};

const DEFAULT_EXPRESSION: &str = "$secure_link_expires$uri $secret";
/// A forged link is tried against every one.
const MAX_SECRETS: usize = 8;
/// Anyone who holds a link can guess at the secret offline.
const MIN_HMAC_SECRET_BYTES: usize = 16;

/// The key at fault, within `auth`, and the cause.
type Fault = (&'static str, String);

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields, expecting = "a table")]
pub struct Auth {
    forward_credentials: Option<bool>,
    pub link: Option<Link>,
    pub request: Option<Subrequest>,
}

/// Expiring signed URLs.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct Link {
    pub scheme: LinkScheme,
    #[serde(default)]
    secrets: Secrets,
    secret_file: Option<PathBuf>,
    secret_variable: Option<String>,
    signature_parameter: Option<String>,
    expires_parameter: Option<String>,
    expression: Option<String>,
    /// Links may sign a directory, named in this parameter, in place of one path.
    pub prefix_parameter: Option<String>,
    #[serde(default)]
    pub bind_address: bool,
    #[serde(default)]
    pub bind_host: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum LinkScheme {
    HmacSha256,
    #[serde(alias = "secure_link")]
    SecureLink,
}

/// A service that is asked about each request.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(deny_unknown_fields, expecting = "a table")]
pub struct Subrequest {
    #[serde(with = "OriginUrl")]
    pub url: Uri,
    /// How long an answer stands; zero asks about every request.
    #[serde(default = "default_remember", with = "Time::<0, { 3600 * SECOND }>")]
    pub remember: Duration,
    #[serde(default)]
    pub token_parameters: Vec<String>,
    /// Further headers that the service is not shown.
    #[serde(default, with = "List::<Header>")]
    pub ignore_headers: Vec<HeaderName>,
}

fn default_remember() -> Duration {
    Duration::from_secs(10)
}

impl Auth {
    pub fn is_protected(&self) -> bool {
        self.link.is_some() || self.request.is_some()
    }

    /// Whether `Authorization`, `Cookie` and the token headers end here: the origin is not sent
    /// them, and they do not keep a response from being shared.
    pub fn consumes_credentials(&self) -> bool {
        !self.forward_credentials.unwrap_or(self.request.is_none())
    }

    /// Query parameters that carry the proof, and so stay out of the key.
    pub fn parameters(&self) -> Vec<String> {
        let signed = self.link.iter().flat_map(Link::parameters);
        let tokens = self.request.iter().flat_map(|it| &it.token_parameters);
        signed.map(String::from).chain(tokens.cloned()).collect()
    }

    /// Those of the [`parameters`](Self::parameters) whose values let their holder in.
    pub fn secret_parameters(&self) -> impl Iterator<Item = &str> {
        let tokens = self.request.iter().flat_map(|it| &it.token_parameters);
        let signature = self.link.iter().map(Link::signature_parameter);
        signature.chain(tokens.map(String::as_str))
    }

    /// The rules that a key's own type cannot state. The error is the key and the cause.
    pub(super) fn validate(&self) -> Result<(), Fault> {
        if self.forward_credentials.is_some() && !self.is_protected() {
            let cause = "this needs an auth.link or auth.request table";
            return Err(("forward_credentials", cause.into()));
        }
        for name in self.request.iter().flat_map(|it| &it.token_parameters) {
            check_parameter("request.token_parameters", name)?;
        }
        self.link.as_ref().map_or(Ok(()), Link::validate)
    }
}

impl Link {
    pub fn signature_parameter(&self) -> &str {
        let usual = match self.scheme {
            LinkScheme::HmacSha256 => "signature",
            LinkScheme::SecureLink => "md5",
        };
        self.signature_parameter.as_deref().unwrap_or(usual)
    }

    pub fn expires_parameter(&self) -> &str {
        self.expires_parameter.as_deref().unwrap_or("expires")
    }

    pub fn parameters(&self) -> impl Iterator<Item = &str> {
        [self.signature_parameter(), self.expires_parameter()]
            .into_iter()
            .chain(self.prefix_parameter.as_deref())
    }

    /// What a `secure-link` signature is the hash of.
    pub fn terms(&self) -> Result<Vec<Term>, Fault> {
        let fault = |cause: String| ("link.expression", cause);
        let text = self.expression.as_deref().unwrap_or(DEFAULT_EXPRESSION);
        let terms = expression::parse(text).map_err(fault)?;
        let expiry = Term::Argument(self.expires_parameter().to_ascii_lowercase());
        if !terms.contains(&Term::Secret) {
            let cause = "write $secret where nginx has the secret, and give that in secrets";
            Err(fault(cause.into()))
        } else if !terms.contains(&Term::Expires) && !terms.contains(&expiry) {
            let cause = "without $secure_link_expires anyone could extend a link's life";
            Err(fault(cause.into()))
        } else {
            Ok(terms)
        }
    }

    /// The secrets of all three sources, read anew.
    pub fn read_secrets(&self) -> Result<Vec<String>, Fault> {
        let file = self.secret_file.as_deref().map(secrets::from_file);
        let variable = self.secret_variable.as_deref().map(secrets::from_variable);
        let mut all = Vec::new();
        for (key, found) in [
            ("link.secrets", Some(Ok(self.secrets.0.clone()))),
            ("link.secret_file", file),
            ("link.secret_variable", variable),
        ] {
            let found = found.transpose().map_err(|cause| (key, cause))?;
            for secret in found.into_iter().flatten() {
                self.check_secret(&secret).map_err(|cause| (key, cause))?;
                all.push(secret);
            }
        }
        if !(1..=MAX_SECRETS).contains(&all.len()) {
            let cause = format!(
                "secrets, secret_file and secret_variable must give 1 to {MAX_SECRETS} secrets, not {}",
                all.len()
            );
            return Err(("link", cause));
        }
        Ok(all)
    }

    fn check_secret(&self, secret: &str) -> Result<(), String> {
        if secret == HIDDEN {
            Err(format!(
                "{HIDDEN} is what `check` prints for a secret; put the real one back"
            ))
        } else if secret.is_empty() {
            Err("a secret is empty".into())
        } else if self.scheme == LinkScheme::HmacSha256 && secret.len() < MIN_HMAC_SECRET_BYTES {
            Err(format!(
                "a secret is shorter than {MIN_HMAC_SECRET_BYTES} bytes; `openssl rand -hex 32` makes one"
            ))
        } else {
            Ok(())
        }
    }

    fn validate(&self) -> Result<(), Fault> {
        let keys = [
            "link.signature_parameter",
            "link.expires_parameter",
            "link.prefix_parameter",
        ];
        for (key, name) in keys.into_iter().zip(self.parameters()) {
            check_parameter(key, name)?;
            let namesakes = self.parameters().filter(|it| it.eq_ignore_ascii_case(name));
            if namesakes.count() > 1 {
                return Err((key, format!("{name:?} names two parameters")));
            }
        }
        let is_hmac = self.scheme == LinkScheme::HmacSha256;
        for (key, given, for_hmac) in [
            ("link.expression", self.expression.is_some(), false),
            (
                "link.prefix_parameter",
                self.prefix_parameter.is_some(),
                true,
            ),
            ("link.bind_address", self.bind_address, true),
            ("link.bind_host", self.bind_host, true),
        ] {
            if given && for_hmac != is_hmac {
                let scheme = if for_hmac {
                    "hmac-sha256"
                } else {
                    "secure-link"
                };
                return Err((key, format!("this is only for scheme = {scheme:?}")));
            }
        }
        self.terms()?;
        self.read_secrets().map(drop)
    }
}

fn check_parameter(key: &'static str, name: &str) -> Result<(), Fault> {
    let unreserved = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    if name.is_empty() || !name.bytes().all(unreserved) {
        return Err((
            key,
            format!("{name:?} is not a name of letters, digits and -._~"),
        ));
    }
    Ok(())
}

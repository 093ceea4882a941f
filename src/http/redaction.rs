//! Takes credentials out of the URLs that are logged.

use std::borrow::Cow;

use percent_encoding::percent_decode;
use ring::hmac;

use crate::config::Config;

/// Stands for the value of a parameter that is not in the key.
const MARK: &str = "REDACTED";
/// Enough to tell one title's tokens apart.
const DIGEST_BYTES: usize = 6;

pub struct Redaction {
    /// Those of every route, since a link may be sent to the wrong one or come as a referrer.
    secret_names: Vec<String>,
    key: hmac::Key,
}

impl Redaction {
    /// `seed` is a secret, so that a digest does not help to guess a token.
    pub fn new(config: &Config, seed: &[u8]) -> Self {
        let routes = config.routes.iter();
        let of_routes = routes.flat_map(|route| route.auth.secret_parameters());
        // Players that cannot set a header send the token in the query, under the same name.
        let of_headers = config.cache.token_headers.iter().map(|name| name.as_str());
        let mut secret_names: Vec<_> = of_routes.chain(of_headers).map(String::from).collect();
        secret_names.sort_unstable();
        secret_names.dedup();
        Self {
            secret_names,
            key: hmac::Key::new(hmac::HMAC_SHA256, seed),
        }
    }

    /// `is_proof` picks the parameters that are left out of the key. Any other secret may be part
    /// of a title's name, so it gives way to a digest.
    pub fn apply<'a>(&self, url: &'a [u8], is_proof: impl Fn(&[u8]) -> bool) -> Cow<'a, [u8]> {
        let Some(question_mark) = url.iter().position(|&byte| byte == b'?') else {
            return url.into();
        };
        let (path, query) = url.split_at(question_mark + 1);
        let mut redacted = path.to_vec();
        for parameter in query.split(|&byte| byte == b'&') {
            if is_proof(parameter) {
                redacted.extend([name_of(parameter), b"=", MARK.as_bytes()].concat());
            } else if self.holds_secret(parameter) {
                redacted.extend(self.digested(parameter));
            } else {
                redacted.extend(parameter);
            }
            redacted.push(b'&');
        }
        redacted.pop();
        redacted.into()
    }

    /// In any spelling, and also inside a value: CMCD names the next link, encoded twice.
    fn holds_secret(&self, parameter: &[u8]) -> bool {
        let once = Cow::from(percent_decode(parameter));
        let twice = Cow::from(percent_decode(&once));
        let pieces = twice.split(|byte| b"?&;".contains(byte));
        let is_secret = |name: &[u8]| {
            let mut secrets = self.secret_names.iter();
            secrets.any(|secret| name.eq_ignore_ascii_case(secret.as_bytes()))
        };
        let mut assignments = pieces.filter(|piece| piece.contains(&b'='));
        assignments.any(|piece| is_secret(name_of(piece)))
    }

    fn digested(&self, parameter: &[u8]) -> Vec<u8> {
        let tag = hmac::sign(&self.key, parameter);
        let bytes = tag.as_ref().iter().take(DIGEST_BYTES);
        let digest: String = bytes.map(|byte| format!("{byte:02x}")).collect();
        // An encoded `=` would put the secret in the name.
        let name = parameter.split(|byte| b"=%".contains(byte)).next();
        let value = format!("={MARK}-{digest}");
        [name.unwrap_or_default(), value.as_bytes()].concat()
    }
}

fn name_of(parameter: &[u8]) -> &[u8] {
    let mut parts = parameter.split(|&byte| byte == b'=');
    parts.next().unwrap_or_default()
}

/// A logged target, less the parameters that were not in its key.
pub fn without_redacted(target: &str) -> Cow<'_, str> {
    let Some((path, query)) = target.split_once('?').filter(|_| target.contains(MARK)) else {
        return target.into();
    };
    let stays = |parameter: &&str| parameter.split_once('=').is_none_or(|it| it.1 != MARK);
    let kept: Vec<_> = query.split('&').filter(stays).collect();
    if kept.is_empty() {
        path.into()
    } else {
        format!("{path}?{}", kept.join("&")).into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::testing::seeded;

    fn redacted(url: &str) -> String {
        let redaction = Redaction::new(&Config::default(), b"seed");
        String::from_utf8_lossy(&redaction.apply(url.as_bytes(), |_| false)).into_owned()
    }

    proptest! {
        #![proptest_config(seeded())]

        #[test]
        fn a_token_is_hidden_among_any_other_parameters(
            before in "[a-c=&;?%23]{0,12}",
            separator in "[&;?]|%26|%253F",
            name in "apikey|ApiKey|%61pikey",
            equals in "=|%3D|%253d",
            after in "[a-c=&;?%23]{0,12}",
        ) {
            let url = format!("/a?{before}{separator}{name}{equals}hush{after}");
            prop_assert!(!redacted(&url).contains("hush"));
        }

        #[test]
        fn a_url_without_a_token_stays_as_it_is(url in "/[a-cé=&;?%23]{0,24}") {
            prop_assert_eq!(redacted(&url), url);
        }
    }
}

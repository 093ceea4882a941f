//! The text that nginx's `secure_link_md5` hashes, in nginx's syntax.

/// A piece of the expression.
#[derive(Clone, Debug, PartialEq)]
pub enum Term {
    Text(String),
    Expires,
    Uri,
    RemoteAddress,
    Host,
    Argument(String),
    Secret,
}

/// Errors give a position and quote nothing: an expression pasted from nginx holds the secret.
pub(super) fn parse(expression: &str) -> Result<Vec<Term>, String> {
    let mut terms = Vec::new();
    let mut rest = expression;
    while let Some((text, after)) = rest.split_once('$') {
        let (term, after) = variable(after).ok_or_else(|| {
            format!(
                "the variable at byte {} is not $secure_link_expires, $uri, $remote_addr, $host, \
                 $arg_NAME or $secret",
                expression.len() - after.len()
            )
        })?;
        terms.extend([Term::Text(text.into()), term]);
        rest = after;
    }
    terms.push(Term::Text(rest.into()));
    Ok(terms)
}

/// Reads `name` or `{name}`, and gives what follows it too.
fn variable(text: &str) -> Option<(Term, &str)> {
    let in_name = |letter: char| letter.is_ascii_alphanumeric() || letter == '_';
    let (name, rest) = match text.strip_prefix('{') {
        Some(braced) => braced.split_once('}')?,
        None => text.split_at(text.find(|letter| !in_name(letter)).unwrap_or(text.len())),
    };
    let term = match name.to_ascii_lowercase().as_str() {
        "secure_link_expires" => Term::Expires,
        "uri" => Term::Uri,
        "remote_addr" => Term::RemoteAddress,
        "host" => Term::Host,
        "secret" => Term::Secret,
        other => {
            let argument = other.strip_prefix("arg_")?;
            let is_name = !argument.is_empty() && argument.chars().all(in_name);
            is_name.then(|| Term::Argument(argument.into()))?
        }
    };
    Some((term, rest))
}

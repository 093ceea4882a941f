//! Who is asking, when the request came through proxies.

use std::net::{IpAddr, SocketAddr};

use http::HeaderMap;
use ipnet::IpNet;

use super::forward::{X_FORWARDED_FOR, X_FORWARDED_PROTO};

fn is_trusted(address: IpAddr, trusted: &[IpNet]) -> bool {
    trusted.iter().any(|network| network.contains(&address))
}

/// The nearest address that is not a trusted proxy's. Whatever stands left of it in
/// `X-Forwarded-For` is the client's own claim.
pub fn client_address(peer: IpAddr, request: &HeaderMap, trusted: &[IpNet]) -> IpAddr {
    // Split without regard to quotes, with which a client could swallow what a proxy appended.
    let lines = request.get_all(X_FORWARDED_FOR).into_iter().rev();
    let mut hops = lines.flat_map(|line| line.as_bytes().rsplit(|&byte| byte == b','));
    let mut address = peer;
    while is_trusted(address, trusted)
        && let Some(earlier) = hops.next().and_then(parse_address)
    {
        address = earlier;
    }
    address
}

fn parse_address(text: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(text).ok()?.trim();
    let with_port = |_| text.parse().map(|address: SocketAddr| address.ip());
    Some(text.parse().or_else(with_port).ok()?.to_canonical())
}

/// Whether the client used HTTPS, if a trusted peer says.
pub fn forwarded_secure(peer: IpAddr, request: &HeaderMap, trusted: &[IpNet]) -> Option<bool> {
    let line = request.get_all(X_FORWARDED_PROTO).iter().next_back()?;
    let scheme = line.as_bytes().rsplit(|&byte| byte == b',').next()?;
    is_trusted(peer, trusted).then(|| scheme.trim_ascii().eq_ignore_ascii_case(b"https"))
}

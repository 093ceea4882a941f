//! The rules of HTTP for a shared cache (RFC 9110 and 9111), with no sockets, runtime or clock.

mod bypass;

pub use bypass::Bypass;

//! Three daemons behind the shipped HAProxy config, all on loopback.

use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::path::Path;
use std::process::{Command, Stdio};

use socket2::{Domain, Socket, Type};

use crate::program::Running;
use crate::support::{Daemon, Request, eventually};

const CONFIG: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/config/haproxy.cfg");

pub struct Cluster {
    _balancer: Running,
    pub address: SocketAddr,
    pub warm_address: SocketAddr,
    pub nodes: Vec<Daemon>,
    _reservations: Vec<Socket>,
}

/// Bound but not listening, it holds a port against other tests and refuses connections.
fn reserve(address: SocketAddr) -> Socket {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.bind(&address.into()).unwrap();
    socket
}

impl Cluster {
    /// `variables` are further ones for the config.
    pub fn start(origin: SocketAddr, memory_bytes: u64, variables: &[(&str, &str)]) -> Self {
        let mut reservations = Vec::new();
        let mut port = || {
            let socket = reserve((Ipv4Addr::LOCALHOST, 0).into());
            let address = socket.local_addr().unwrap().as_socket().unwrap();
            reservations.push(socket);
            address
        };
        // Debian keeps it where an ordinary user's PATH does not look.
        let debian = Some("/usr/sbin/haproxy").filter(|path| Path::new(path).exists());
        let mut command = Command::new(debian.unwrap_or("haproxy"));
        // In the foreground, and with warnings as errors.
        command.args(["-db", "-dW", "-n", "500", "-f", CONFIG]);
        command.env_clear().envs(variables.iter().copied());

        let mut nodes = Vec::new();
        for number in 1..=3 {
            // Reserved, so that no other test's server takes a dead node's place.
            let (public, admin) = (port(), port());
            command.env(format!("NODE_{number}"), public.to_string());
            command.env(format!("NODE_{number}_ADMIN"), admin.to_string());
            nodes.push(Daemon::from_config(&format!(
                "listen = '{public}'\nadmin_listen = '{admin}'\norigins = ['http://{origin}']\n\
                 memory = '{memory_bytes}B'\ntrusted_proxies = ['127.0.0.1']\n"
            )));
        }
        let (address, warm_address) = (port(), port());
        command.env("BALANCER_LISTEN", address.to_string());
        command.env("BALANCER_WARM_LISTEN", warm_address.to_string());
        let mut balancer = Running::spawn(command.stdin(Stdio::null()));
        eventually("HAProxy to listen", || {
            assert_eq!(balancer.0.try_wait().unwrap(), None, "HAProxy exited");
            TcpStream::connect(address).is_ok() && TcpStream::connect(warm_address).is_ok()
        });
        Self {
            _balancer: balancer,
            address,
            warm_address,
            nodes,
            _reservations: reservations,
        }
    }

    /// The load bound moves a request that overlaps the end of the one before it, so tests
    /// of which node has what go without it.
    pub fn unbounded(origin: SocketAddr, memory_bytes: u64) -> Self {
        Self::start(origin, memory_bytes, &[("BALANCER_LOAD_BOUND", "0")])
    }

    pub fn get(&self, target: &str) -> Request {
        Request::new(self.address, "GET", target)
    }

    /// The nodes that hold a title whose target starts with `prefix`.
    pub fn holders(&self, prefix: &str) -> Vec<usize> {
        let holds = |&number: &usize| {
            let node: &Daemon = &self.nodes[number];
            node.settle();
            let listing = node.admin("GET", &format!("/api/objects?prefix={prefix}"));
            let text = listing.open().expect_status(200).text();
            text.contains("\"url\"")
        };
        (0..self.nodes.len()).filter(holds).collect()
    }
}

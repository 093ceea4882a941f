//! The proxies under comparison, started with the settings in `configs/`.

use std::ffi::OsString;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result};
use clap::ValueEnum;
use rustix::process::{Pid, geteuid};
use rustix::thread::sched_setaffinity;

use crate::process::{Placement, Process, Scratch, free_address};
use crate::usage;

#[derive(Clone, Copy, Debug, PartialEq, ValueEnum)]
pub enum Kind {
    Headstart,
    Nginx,
    NginxSlices,
    Varnish,
    TrafficServer,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Headstart => "Headstart",
            Self::Nginx => "nginx",
            Self::NginxSlices => "nginx, slices",
            Self::Varnish => "Varnish",
            Self::TrafficServer => "Traffic Server",
        }
    }

    /// Whether `configs/` sets up TLS for it.
    pub fn has_tls(self) -> bool {
        matches!(self, Self::Headstart | Self::Nginx)
    }

    pub fn program(self) -> OsString {
        match self {
            Self::Headstart => env::var_os("HEADSTART_BINARY")
                .unwrap_or_else(|| env!("CARGO_BIN_EXE_headstart").into()),
            Self::Nginx | Self::NginxSlices => "nginx".into(),
            Self::Varnish => "varnishd".into(),
            Self::TrafficServer => "traffic_server".into(),
        }
    }
}

/// What a scenario chooses about a server.
#[derive(Clone, Copy)]
pub struct Setup {
    pub origin: SocketAddr,
    pub cache_mebibytes: u64,
    pub placement: Placement,
    /// Opens a TLS listener beside the plain one.
    pub tls: bool,
}

/// A running proxy, ended on drop.
pub struct Server {
    pub kind: Kind,
    pub address: SocketAddr,
    /// Only Headstart listens here.
    pub admin_address: SocketAddr,
    pub tls_address: Option<SocketAddr>,
    process: Process,
    directory: Scratch,
}

impl Server {
    pub fn start(kind: Kind, setup: Setup) -> Result<Self> {
        let directory = Scratch::new()?;
        let (address, admin_address) = (free_address()?, free_address()?);
        let tls_address = setup.tls.then(free_address).transpose()?;
        let site = Site {
            directory: directory.path(),
            address,
            admin_address,
            tls_address,
            setup,
        };
        if setup.tls {
            site.write_certificate()?;
        }
        let mut command = setup.placement.command(kind.program())?;
        match kind {
            Kind::Headstart => site.headstart(&mut command)?,
            Kind::Nginx => site.nginx(&mut command, include_str!("configs/nginx-whole.conf"))?,
            Kind::NginxSlices => {
                site.nginx(&mut command, include_str!("configs/nginx-slices.conf"))?
            }
            Kind::Varnish => site.varnish(&mut command)?,
            Kind::TrafficServer => site.traffic_server(&mut command)?,
        }
        let mut process = Process::spawn(&mut command, &directory.path().join("output.log"))?;
        process
            .await_listener(address)
            .with_context(|| format!("{} did not start", kind.name()))?;
        confine(&process, setup.placement)?;
        Ok(Self {
            kind,
            address,
            admin_address,
            tls_address,
            process,
            directory,
        })
    }

    pub fn id(&self) -> u32 {
        self.process.id()
    }

    pub fn cpu_time(&self) -> Result<Duration> {
        usage::cpu_time(self.process.id())
    }

    pub fn memory_bytes(&self) -> Result<u64> {
        usage::memory_bytes(self.process.id())
    }

    pub fn voluntary_switches(&self) -> u64 {
        usage::voluntary_switches(self.process.id())
    }

    /// What the server keeps in files, which `memory_bytes` leaves out.
    pub fn cache_file_bytes(&self) -> u64 {
        usage::file_bytes(&self.directory.path().join("cache"))
    }
}

/// Traffic Server sets its threads' affinity itself, whatever it was started with.
fn confine(process: &Process, placement: Placement) -> Result<()> {
    let cores = placement.cpu_set()?;
    for thread in usage::threads(process.id()) {
        match sched_setaffinity(Pid::from_raw(thread.cast_signed()), &cores) {
            Ok(()) | Err(rustix::io::Errno::SRCH) => {}
            Err(error) => return Err(error).context("cannot pin a thread"),
        }
    }
    Ok(())
}

/// Makes nginx run in the foreground, from `nginx.conf` in `directory`.
pub fn nginx_arguments(command: &mut Command, directory: &Path) {
    // Root's workers would otherwise become nobody, who cannot enter the directory.
    let user = if geteuid().is_root() {
        "user root;"
    } else {
        ""
    };
    command
        .arg("-p")
        .arg(directory)
        .args(["-c", "nginx.conf", "-e", "stderr"]);
    command.args(["-g", &format!("daemon off; pid nginx.pid; {user}")]);
}

/// The values that fill the `@NAME@` gaps of a configuration.
struct Site<'a> {
    directory: &'a Path,
    address: SocketAddr,
    admin_address: SocketAddr,
    tls_address: Option<SocketAddr>,
    setup: Setup,
}

impl Site<'_> {
    fn fill(&self, template: &str) -> String {
        template
            .replace("@DIRECTORY@", &self.directory.to_string_lossy())
            .replace("@PORT@", &self.address.port().to_string())
            .replace(
                "@TLS_PORT@",
                &self
                    .tls_address
                    .map_or(0, |address| address.port())
                    .to_string(),
            )
            .replace("@ORIGIN_PORT@", &self.setup.origin.port().to_string())
            .replace("@CACHE_MIB@", &self.setup.cache_mebibytes.to_string())
            .replace("@DISK_MIB@", &(2 * self.setup.cache_mebibytes).to_string())
    }

    fn write(&self, name: &str, template: &str) -> Result<()> {
        Ok(fs::write(self.directory.join(name), self.fill(template))?)
    }

    fn write_certificate(&self) -> Result<()> {
        let pair = rcgen::generate_simple_self_signed(["localhost".to_owned()])?;
        fs::write(self.directory.join("certificate.pem"), pair.cert.pem())?;
        Ok(fs::write(
            self.directory.join("key.pem"),
            pair.signing_key.serialize_pem(),
        )?)
    }

    fn headstart(&self, command: &mut Command) -> Result<()> {
        command.args([
            "serve",
            "--origin",
            &format!("http://{}", self.setup.origin),
        ]);
        command.args(["--listen", &self.address.to_string()]);
        command.args(["--admin-listen", &self.admin_address.to_string()]);
        command.args(["--memory", &format!("{}MiB", self.setup.cache_mebibytes)]);
        if self.setup.tls {
            self.write("headstart.toml", include_str!("configs/headstart-tls.toml"))?;
            command
                .arg("--config")
                .arg(self.directory.join("headstart.toml"));
        }
        Ok(())
    }

    fn nginx(&self, command: &mut Command, location: &str) -> Result<()> {
        self.write("nginx.conf", include_str!("configs/nginx.conf"))?;
        self.write("location.conf", location)?;
        let tls = include_str!("configs/nginx-tls.conf");
        self.write("tls.conf", if self.setup.tls { tls } else { "" })?;
        nginx_arguments(command, self.directory);
        Ok(())
    }

    fn varnish(&self, command: &mut Command) -> Result<()> {
        self.write("varnish.vcl", include_str!("configs/varnish.vcl"))?;
        let lines = include_str!("configs/varnish.arguments").lines();
        let words = lines
            .filter(|line| !line.starts_with('#'))
            .flat_map(str::split_whitespace);
        command.args(words.map(|word| self.fill(word)));
        Ok(())
    }

    fn traffic_server(&self, command: &mut Command) -> Result<()> {
        macro_rules! write_all {
            ($($name:literal),*) => {
                $(self.write($name, include_str!(concat!("configs/trafficserver/", $name)))?;)*
            };
        }
        write_all!(
            "runroot.yaml",
            "records.config",
            "remap.config",
            "storage.config",
            "ip_allow.yaml"
        );
        fs::create_dir(self.directory.join("cache"))?;
        command.env("TS_RUNROOT", self.directory.join("runroot.yaml"));
        Ok(())
    }
}

//! The TUN device of an IP session, or the TAP device of an Ethernet one.

use anyhow::{Context, Result, ensure};
use ids5g::SessionType;
use ipnet::IpNet;
use ran_sim::SessionStatus;
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::{fd::AsRawFd, unix::fs::OpenOptionsExt};
use std::process::{Command, Stdio};
use tokio::io::{Interest, unix::AsyncFd};

/// What fits an Ethernet link of 1500 octets together with the tunnel's headers.
const DEFAULT_MTU: u16 = 1400;

/// The device goes when this is dropped.
pub(super) struct Device {
    name: String,
    file: AsyncFd<File>,
}

impl Device {
    pub(super) fn create(name: String, kind: SessionType) -> Result<Self> {
        let failed = || format!("cannot create the device {name} (it takes CAP_NET_ADMIN and /dev/net/tun)");
        let file = OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")
            .with_context(failed)?;
        // SAFETY: `ifreq` is plain data, for which zeros are valid.
        let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
        request.ifr_name.iter_mut().zip(name.bytes().take(libc::IFNAMSIZ - 1)).for_each(|(to, from)| *to = from as _);
        request.ifr_ifru.ifru_flags =
            (libc::IFF_NO_PI | if kind == SessionType::Ethernet { libc::IFF_TAP } else { libc::IFF_TUN }) as _;
        // SAFETY: TUNSETIFF reads and writes one `ifreq`.
        if unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } < 0 {
            return Err(io::Error::last_os_error()).with_context(failed);
        }
        // SAFETY: `File` owns its descriptor, and nothing here replaces or closes it.
        let file = unsafe { AsyncFd::register(file) }.map_err(io::Error::from)?;
        Ok(Self { name, file })
    }

    pub(super) async fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.async_io(Interest::READABLE, |mut file| file.read(buffer)).await
    }

    /// A packet that the kernel does not take is lost.
    pub(super) fn write(&self, packet: &[u8]) {
        self.file.get_ref().write_all(packet).ok();
    }

    pub(super) fn configure(&self, session: &SessionStatus, routes: &[IpNet]) -> Result<()> {
        let (name, mtu) = (&self.name, session.mtu.unwrap_or(DEFAULT_MTU));
        let mut lines = vec![format!("link set {name} mtu {mtu} txqueuelen 5000 up")];
        lines.extend(session.ipv4.map(|address| format!("address replace {address}/32 dev {name}")));
        lines.extend(session.ipv6.map(|address| format!("address replace {address}/128 dev {name} nodad")));
        let reachable =
            |route: &&IpNet| if route.addr().is_ipv4() { session.ipv4.is_some() } else { session.ipv6.is_some() };
        lines
            .extend(routes.iter().filter(reachable).map(|route| format!("route replace {} dev {name}", route.trunc())));
        ip(&lines)
    }

    /// Takes the addresses and routes away.
    pub(super) fn clear(&self) -> Result<()> {
        ip(&[format!("address flush dev {}", self.name), format!("link set {} down", self.name)])
    }
}

fn ip(lines: &[String]) -> Result<()> {
    let mut child =
        Command::new("ip").args(["-batch", "-"]).stdin(Stdio::piped()).spawn().context("cannot run `ip` (iproute2)")?;
    child.stdin.take().context("`ip` has no input")?.write_all((lines.join("\n") + "\n").as_bytes())?;
    ensure!(child.wait()?.success(), "`ip` refuses: {}", lines.join("; "));
    Ok(())
}

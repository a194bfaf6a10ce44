//! The TUN device of an IP session, or the TAP device of an Ethernet one.

use anyhow::{Context, Result, ensure};
use ids5g::SessionType;
use ipnet::IpNet;
use ran_sim::SessionStatus;
use std::cell::RefCell;
use std::fs::{File, OpenOptions};
use std::io::{self, Read, Write};
use std::net::{IpAddr, Ipv6Addr};
use std::os::{fd::AsRawFd, unix::fs::OpenOptionsExt};
use std::process::{Command, Stdio};
use tokio::io::{Interest, unix::AsyncFd};

/// What fits an Ethernet link of 1500 octets together with the tunnel's headers.
const DEFAULT_MTU: u16 = 1400;

const FIRST_TABLE: u32 = 2_152_000;

/// The device goes when this is dropped.
pub(super) struct Device {
    name: String,
    file: AsyncFd<File>,
    /// The source addresses that routing rules tie to this device.
    tied: RefCell<Vec<IpAddr>>,
    /// The IPv6 addresses that it has been given.
    addresses: RefCell<Vec<Ipv6Addr>>,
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
        for (to, from) in request.ifr_name.iter_mut().zip(name.bytes().take(libc::IFNAMSIZ - 1)) {
            *to = from as _;
        }

        request.ifr_ifru.ifru_flags =
            (libc::IFF_NO_PI | if kind == SessionType::Ethernet { libc::IFF_TAP } else { libc::IFF_TUN }) as _;
        // SAFETY: TUNSETIFF reads and writes one `ifreq`.
        if unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) } < 0 {
            return Err(io::Error::last_os_error()).with_context(failed);
        }

        // SAFETY: `File` owns its descriptor, and nothing here replaces or closes it.
        let file = unsafe { AsyncFd::register(file) }.map_err(io::Error::from)?;
        Ok(Self { name, file, tied: RefCell::default(), addresses: RefCell::default() })
    }

    pub(super) async fn read(&self, buffer: &mut [u8]) -> io::Result<usize> {
        self.file.async_io(Interest::READABLE, |mut file| file.read(buffer)).await
    }

    /// A packet that the kernel does not take is lost.
    pub(super) fn write(&self, packet: &[u8]) {
        self.file.get_ref().write_all(packet).ok();
    }

    pub(super) fn configure(&self, session: &SessionStatus, routes: &[IpNet]) -> Result<()> {
        let name = &self.name;
        let mtu = session.mtu.unwrap_or(DEFAULT_MTU);
        let mut lines = vec![format!("link set {name} mtu {mtu} txqueuelen 5000 up")];
        lines.extend(session.ipv4.map(|address| format!("address replace {address}/32 dev {name}")));

        let ipv6: Vec<_> = session.ipv6.into_iter().chain(session.old_ipv6.map(|(address, _)| address)).collect();
        let gone = self.addresses.replace(ipv6.clone()).into_iter().filter(|old| !ipv6.contains(old));
        lines.extend(gone.map(|address| format!("address del {address}/128 dev {name}")));
        lines.extend(session.ipv6.map(|address| format!("address replace {address}/128 dev {name} nodad")));
        lines.extend(
            session
                .old_ipv6
                .map(|(address, _)| format!("address replace {address}/128 dev {name} nodad preferred_lft 0")),
        );

        // A session whose successor takes the routes keeps them for what runs from its own addresses.
        let table = if session.lifetime.is_some() { self.table()? } else { "main".into() };
        let own: Vec<_> = session.ipv4.map(IpAddr::V4).into_iter().chain(session.ipv6.map(IpAddr::V6)).collect();
        let reachable = |route: &&IpNet| own.iter().any(|address| address.is_ipv4() == route.addr().is_ipv4());
        lines.extend(
            routes
                .iter()
                .filter(reachable)
                .map(|route| format!("route replace {} dev {name} table {table}", route.trunc())),
        );
        ip(&[], &lines)?;
        if session.lifetime.is_some() && self.tied.borrow().is_empty() {
            self.tied.replace(own);
            self.change_rules("add")?;
        }
        Ok(())
    }

    /// A routing table that nothing else uses.
    fn table(&self) -> Result<String> {
        let any_socket = std::os::unix::net::UnixDatagram::unbound()?;
        Ok((FIRST_TABLE + rustix::net::netdevice::name_to_index(any_socket, &self.name)?).to_string())
    }

    fn change_rules(&self, verb: &str) -> Result<()> {
        self.tied.borrow().iter().try_for_each(|address| {
            ip(
                &[if address.is_ipv4() { "-4" } else { "-6" }],
                &[format!("rule {verb} from {address} table {}", self.table()?)],
            )
        })
    }

    /// Takes the addresses and routes away.
    pub(super) fn clear(&self) -> Result<()> {
        self.change_rules("del")?;
        self.tied.take();
        self.addresses.take();
        ip(&[], &[format!("address flush dev {}", self.name), format!("link set {} down", self.name)])
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        self.change_rules("del").ok();
    }
}

fn ip(flags: &[&str], lines: &[String]) -> Result<()> {
    let mut child = Command::new("ip")
        .args(flags)
        .args(["-batch", "-"])
        .stdin(Stdio::piped())
        .spawn()
        .context("cannot run `ip` (iproute2)")?;
    child.stdin.take().context("`ip` has no input")?.write_all((lines.join("\n") + "\n").as_bytes())?;
    ensure!(child.wait()?.success(), "`ip` refuses: {}", lines.join("; "));
    Ok(())
}

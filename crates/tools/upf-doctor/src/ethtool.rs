//! A device's driver settings, through the ethtool ioctl (`linux/ethtool.h`).

use std::os::fd::AsRawFd;
use std::os::unix::net::UnixDatagram;

const GDRVINFO: u32 = 0x03;
const GTXCSUM: u32 = 0x16;
const GFLAGS: u32 = 0x25;
const GRXFH: u32 = 0x29;
const GGRO: u32 = 0x2b;
const GCHANNELS: u32 = 0x3c;

const FLAG_RXVLAN: u32 = 1 << 8;
const FLAG_LRO: u32 = 1 << 15;
const UDP_V4_FLOW: u32 = 2;
const HASH_PORTS: u64 = 1 << 6 | 1 << 7;

/// What a driver tells. It may keep silent about any of it.
#[derive(Debug, Default)]
pub(crate) struct Settings {
    pub driver: String,
    pub gro: bool,
    pub lro: bool,
    pub tx_checksum: bool,
    pub strips_vlan: bool,
    pub queues: Option<Queues>,
    pub hashes_udp_ports: Option<bool>,
}

#[derive(Debug)]
pub(crate) struct Queues {
    /// The word that `ethtool -L` takes for them.
    pub kind: &'static str,
    pub current: u32,
    pub most: u32,
}

impl Settings {
    pub(crate) fn read(interface: &str) -> Self {
        let value = |command| ask(interface, command, 0).map_or(0, |words| words[1]);
        let driver = ask(interface, GDRVINFO, 0).map(|words| {
            words[1..9].iter().flat_map(|word| word.to_ne_bytes()).take_while(|c| *c != 0).map(char::from).collect()
        });
        let queues = ask(interface, GCHANNELS, 0).map(|words| match words[4] {
            0 => Queues { kind: "rx", current: words[5], most: words[1] },
            most => Queues { kind: "combined", current: words[8], most },
        });
        // The hashed fields are the low bits of a 64-bit word, so in either half by byte order.
        let hashed = ask(interface, GRXFH, UDP_V4_FLOW).map(|words| u64::from(words[2] | words[3]));
        Self {
            driver: driver.unwrap_or_default(),
            gro: value(GGRO) != 0,
            lro: value(GFLAGS) & FLAG_LRO != 0,
            tx_checksum: value(GTXCSUM) != 0,
            strips_vlan: value(GFLAGS) & FLAG_RXVLAN != 0,
            queues,
            hashes_udp_ports: hashed.map(|fields| fields & HASH_PORTS == HASH_PORTS),
        }
    }
}

fn ask(interface: &str, command: u32, argument: u32) -> Option<[u32; 64]> {
    let socket = UnixDatagram::unbound().ok()?;
    let mut words = [0; 64];
    words[..2].copy_from_slice(&[command, argument]);
    // SAFETY: all zeroes is a valid ifreq.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes()) {
        *to = from as libc::c_char;
    }
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: `words` is larger than the answer to each command used here; the largest has 196 bytes.
    let result = unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &raw mut request) };
    (result == 0).then_some(words)
}

//! A VLAN between the UPF and the data network, also on a kernel without 802.1Q devices.
//!
//! ```text
//! upf n6 ==== tagged ==== n6 [ relay ] vlan-far ---- vlan, where the data network routes the UEs' addresses
//! ```
//!
//! ARP and neighbour discovery stay untagged on `n6`, as the UPF's `vlan` key has it.

use crate::network::{Network, PATIENCE};
use crate::plan::{POOL, POOL_V6};
use anyhow::{Result, ensure};
use lab::Tap;
use std::{io, thread};

/// The flag of `upfront-demo` that runs [`relay`].
pub const FLAG: &str = "vlan-device";

const TRUNK: &str = "n6";
const DEVICE: &str = "vlan";
const DEVICE_PEER: &str = "vlan-far";
const READY: &str = "relaying";
/// A tag stands after the two Ethernet addresses, and begins with this type.
const ADDRESSES: usize = 12;
const TAG_TYPE: [u8; 2] = [0x81, 0x00];

fn mac_text(mac: [u8; 6]) -> String {
    mac.map(|octet| hex::encode([octet])).join(":")
}

/// Has the data network exchange the UEs' packets with the UPF under the tag `id`, and under no other.
pub(crate) fn attach(network: &mut Network, id: u16) -> Result<()> {
    let dn = network.dn.clone();
    let own = mac_text(dn.mac(TRUNK)?);
    let upf = mac_text(network.upf.mac("n6")?);
    dn.ip(&format!("link add name {DEVICE} address {own} type veth peer name {DEVICE_PEER}"))?;
    // The relay passes bytes on as they are, so they must be whole frames with finished checksums.
    dn.run(&format!("ethtool -K {DEVICE} tx off"))?;
    if dn.ip(&format!("link set {TRUNK} gro_max_size 0")).is_err() {
        eprintln!("warning: this iproute2 cannot keep GRO from joining frames, so TCP may be slow");
    }
    for link in [DEVICE, DEVICE_PEER] {
        dn.ip(&format!("link set {link} arp off up"))?;
    }

    for (pool, router) in [(POOL, "198.18.6.1"), (POOL_V6, "2001:db8:6::1")] {
        dn.ip(&format!("neighbour add {router} lladdr {upf} dev {DEVICE}"))?;
        dn.ip(&format!("route replace {pool} via {router} dev {DEVICE} onlink"))?;
    }

    let mut command = dn.command(lab::binary("upfront-demo")?);
    let mut relay = network.lab.spawn("vlan", command.arg(format!("--{FLAG}={id}")))?;
    lab::wait_until("the VLAN device", PATIENCE, || !relay.is_running() || relay.log().contains(READY))?;
    ensure!(relay.is_running(), "the VLAN device has stopped: {}", relay.log());
    network.equipment.push(relay);
    Ok(())
}

/// Adds and removes the tag `id` until the process is ended. It must run in the data network's namespace.
pub fn relay(id: u16) -> Result<()> {
    let trunk = Tap::here(TRUNK)?;
    let device = Tap::here(DEVICE_PEER)?;
    let tag = [TAG_TYPE, id.to_be_bytes()].concat();
    let tagged = |addresses: &[u8], rest: &[u8]| Some([addresses, &tag, rest].concat());
    let untagged = |addresses: &[u8], rest: &[u8]| Some([addresses, rest.strip_prefix(&tag[..])?].concat());

    println!("{READY}");
    thread::scope(|scope| {
        scope.spawn(|| pass_on(&device, &trunk, tagged));
        pass_on(&trunk, &device, untagged)
    })
}

/// `change` gets a frame's Ethernet addresses and the rest. A failure to receive ends the process.
fn pass_on(from: &Tap, to: &Tap, change: impl Fn(&[u8], &[u8]) -> Option<Vec<u8>>) -> ! {
    let next = || -> io::Result<Option<Vec<u8>>> {
        let arrived = from.receive(PATIENCE)?.filter(|frame| !frame.outgoing);
        Ok(arrived
            .and_then(|frame| frame.bytes.split_at_checked(ADDRESSES).and_then(|(head, rest)| change(head, rest))))
    };
    loop {
        match next() {
            // A frame that finds no room is lost, as on any link.
            Ok(Some(frame)) => _ = to.send(&frame),
            Ok(None) => {}
            Err(error) => {
                eprintln!("cannot receive: {error}");
                std::process::exit(1);
            }
        }
    }
}

//! Traffic for the installed sessions, in the forms that packet generators read.

mod pktgen;
mod trex;

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use capture_file::{Link, Pcap};

use crate::traffic::Traffic;
use crate::wire::Direction;

/// Writes every form into `dir`, which is made if need be.
pub fn all(traffic: &Traffic, dir: &Path) -> Result<()> {
    let sessions = traffic.sessions;
    let consecutive = sessions.windows(2).all(|pair| pair[0].ue.to_bits().checked_add(1) == Some(pair[1].ue.to_bits()));
    ensure!(consecutive && !sessions.is_empty(), "only an unbroken run of sessions can be exported");
    fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
    for direction in Direction::BOTH {
        file(&dir.join(format!("{direction}.pcap")), |out| pcap(traffic, direction, out))?;
        file(&dir.join(format!("trafgen-{direction}.cfg")), |out| trafgen(traffic, direction, out))?;
    }
    file(&dir.join("sessions.csv"), |out| csv(traffic, out))?;
    file(&dir.join("upfront_trex.py"), |out| trex::profile(traffic, out))?;
    file(&dir.join("pktgen-dpdk.pkt"), pktgen::dpdk)?;
    file(&dir.join("pktgen-linux.sh"), |out| {
        out.get_ref().set_permissions(fs::Permissions::from_mode(0o755))?;
        pktgen::linux(traffic, out)
    })
}

/// Creates the file at `path` with what `write` writes.
pub fn file(path: &Path, write: impl FnOnce(&mut BufWriter<File>) -> io::Result<()>) -> Result<()> {
    let written = File::create(path).map(BufWriter::new).and_then(|mut out| write(&mut out).and_then(|()| out.flush()));
    written.with_context(|| format!("cannot write {}", path.display()))
}

fn pcap(traffic: &Traffic, direction: Direction, out: &mut impl Write) -> io::Result<()> {
    let mut file = Pcap::new(out, Link::Ethernet)?;
    for (n, (session, size)) in (0..).zip(traffic.packets()) {
        file.write(Duration::from_micros(n), &traffic.frame(direction, session, size))?;
    }
    Ok(())
}

/// Writes a trafgen configuration with one packet for each session.
pub fn trafgen(traffic: &Traffic, direction: Direction, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "/* The {direction} of {} sessions, written by `smf-lite load`.", traffic.sessions.len())?;
    writeln!(out, " * trafgen --in THIS_FILE --out INTERFACE --no-sock-mem --notouch-irq */")?;
    for (session, size) in traffic.packets() {
        let headers = traffic.headers(direction, session, size);
        out.write_all(b"{ ")?;
        headers.iter().try_for_each(|octet| write!(out, "{octet},"))?;
        writeln!(out, " fill(0, {}) }}", Traffic::length(direction, size) - headers.len())?;
    }
    Ok(())
}

fn csv(traffic: &Traffic, out: &mut impl Write) -> io::Result<()> {
    writeln!(out, "ue,seid,n3,uplink_teid,downlink_teid")?;
    let mut sessions = traffic.sessions.iter();
    sessions.try_for_each(|s| writeln!(out, "{},{},{},{},{}", s.ue, s.seid, s.n3, s.uplink_teid, s.downlink_teid))
}

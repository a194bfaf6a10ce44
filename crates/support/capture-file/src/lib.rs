//! Writes capture files: pcap, which every replayer reads, and pcapng, in which a packet can have a comment.

use std::io::{self, Write};
use std::time::Duration;

use byteorder::NativeEndian;
use pcap_file::pcap::{PcapHeader, PcapPacket};
use pcap_file::pcapng::PcapNgWriter;
use pcap_file::pcapng::blocks::enhanced_packet::{EnhancedPacketBlock, EnhancedPacketOption};
use pcap_file::pcapng::blocks::interface_description::{InterfaceDescriptionBlock, InterfaceDescriptionOption};
use pcap_file::{DataLink, Endianness, PcapError, TsResolution};

/// The longest packet that Wireshark and libpcap read.
const MAX_PACKET: u32 = 1 << 18;

/// What the packets of a file begin with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Link {
    /// An Ethernet header.
    Ethernet,
    /// The name of the Wireshark dissector for the rest; see [`for_dissector`].
    UpperPdu,
}

impl Link {
    fn data_link(self) -> DataLink {
        match self {
            Self::Ethernet => DataLink::ETHERNET,
            Self::UpperPdu => DataLink::WIRESHARK_UPPER_PDU,
        }
    }
}

/// The system's own error, if it was one, so that callers can tell a closed pipe from a full disk.
fn io_error(error: PcapError) -> io::Error {
    match error {
        PcapError::IoError(error) => error,
        other => io::Error::other(other),
    }
}

/// A pcap file, with times in microseconds.
#[derive(Debug)]
pub struct Pcap<W: Write> {
    /// pcap-file's own writer would not let it be flushed.
    out: W,
}

impl<W: Write> Pcap<W> {
    /// Writes the file's header. Nothing is buffered.
    pub fn new(mut out: W, link: Link) -> io::Result<Self> {
        // trafgen and DPDK Pktgen read only their own machine's byte order.
        let header = PcapHeader {
            datalink: link.data_link(),
            snaplen: MAX_PACKET,
            endianness: Endianness::native(),
            ..Default::default()
        };
        header.write_to(&mut out).map_err(io_error)?;
        Ok(Self { out })
    }

    /// Adds a packet. `time` counts from the Unix epoch.
    pub fn write(&mut self, time: Duration, packet: &[u8]) -> io::Result<()> {
        let record = PcapPacket::new(time, packet.len() as u32, packet);
        record
            .write_to::<_, NativeEndian>(&mut self.out, TsResolution::MicroSecond, MAX_PACKET)
            .map(drop)
            .map_err(io_error)
    }

    /// Flushes the writer that it was given.
    pub fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

/// A pcapng file, with times in nanoseconds.
pub struct PcapNg<W: Write>(PcapNgWriter<W>);

impl<W: Write> PcapNg<W> {
    /// Writes the file's header. Nothing is buffered.
    pub fn new(out: W, link: Link) -> io::Result<Self> {
        let mut writer = PcapNgWriter::new(out).map_err(io_error)?;
        let options = vec![InterfaceDescriptionOption::IfTsResol(9)];
        let interface = InterfaceDescriptionBlock { linktype: link.data_link(), snaplen: 0, options };
        writer.write_pcapng_block(interface).map_err(io_error)?;
        Ok(Self(writer))
    }

    /// Adds a packet. `time` counts from the Unix epoch.
    pub fn write(&mut self, time: Duration, packet: &[u8], comment: &str) -> io::Result<()> {
        let block = EnhancedPacketBlock {
            interface_id: 0,
            timestamp: time,
            original_len: packet.len() as u32,
            data: packet.into(),
            options: vec![EnhancedPacketOption::Comment(comment.into())],
        };
        self.0.write_pcapng_block(block).map(drop).map_err(io_error)
    }
}

/// A whole pcap file of `packets`, whose times do not matter.
pub fn in_memory(link: Link, packets: impl IntoIterator<Item: AsRef<[u8]>>) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut file = Pcap::new(&mut bytes, link)?;
    packets.into_iter().try_for_each(|packet| file.write(Duration::ZERO, packet.as_ref()))?;
    Ok(bytes)
}

/// The packet of a [`Link::UpperPdu`] file that hands `message` to Wireshark's dissector of this name.
pub fn for_dissector(name: &str, message: &[u8]) -> Vec<u8> {
    const DISSECTOR_NAME: u16 = 12;
    const END_OF_OPTIONS: [u8; 4] = [0; 4];

    let mut name = name.as_bytes().to_vec();
    name.resize(name.len().next_multiple_of(4), 0);
    [&DISSECTOR_NAME.to_be_bytes()[..], &(name.len() as u16).to_be_bytes(), &name, &END_OF_OPTIONS, message].concat()
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;

    const TIME: Duration = Duration::new(1_700_000_000, 123_456_789);
    /// A PFCP Heartbeat Request.
    const HEARTBEAT: [u8; 16] = [0x20, 1, 0, 12, 0, 0, 7, 0, 0, 96, 0, 4, 0xe9, 0, 0, 0];

    fn tshark(file: &[u8]) -> String {
        let mut command = Command::new("tshark");
        command.args(["-r", "-", "-T", "fields", "-e", "frame.time_epoch", "-e", "pfcp.seqno", "-e", "frame.comment"]);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::null());
        let mut tshark = command.spawn().expect("this test needs tshark");
        tshark.stdin.take().unwrap().write_all(file).unwrap();
        String::from_utf8(tshark.wait_with_output().unwrap().stdout).unwrap()
    }

    #[test]
    fn wireshark_reads_the_time_and_the_message_from_pcap() {
        let mut file = Vec::new();
        Pcap::new(&mut file, Link::UpperPdu).unwrap().write(TIME, &for_dissector("pfcp", &HEARTBEAT)).unwrap();
        assert_eq!(tshark(&file), "1700000000.123456000\t7\t\n");
    }

    #[test]
    fn wireshark_reads_nanoseconds_and_the_comment_from_pcapng() {
        let mut file = Vec::new();
        let packet = for_dissector("pfcp", &HEARTBEAT);
        PcapNg::new(&mut file, Link::UpperPdu).unwrap().write(TIME, &packet, "PDR 1 forwarded").unwrap();
        assert_eq!(tshark(&file), "1700000000.123456789\t7\tPDR 1 forwarded\n");
    }
}

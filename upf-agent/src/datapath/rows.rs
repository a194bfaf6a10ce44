//! The per-CPU rows: settings go to all of them, and statistics are summed over them.

use std::mem::offset_of;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use ipnet::Ipv4Net;
use upf_tables::cpu::{Instance, MAX_GTP_ADDRESSES, MAX_INSTANCES, ROW_BYTES, Row, Traffic, scope};
use upf_tables::heap::Geometry;
use upf_tables::reason::Reason;
use upf_tables::{Address, Plain};

use super::Mapping;
use crate::host::Network;

pub struct Rows {
    memory: Mapping,
}

impl Rows {
    pub fn new(memory: Mapping, geometry: Geometry) -> Self {
        let rows = Self { memory };
        rows.update(offset_of!(Row, geometry), geometry.bytes());
        rows
    }

    fn starts(&self) -> impl Iterator<Item = usize> + use<> {
        (0..self.memory.len()).step_by(ROW_BYTES)
    }

    /// Writes the words that differ, so that a packet never sees an unchanged setting torn.
    fn update(&self, at: usize, bytes: &[u8]) {
        for start in self.starts() {
            for (index, word) in bytes.as_chunks().0.iter().enumerate() {
                let (target, word) = (self.memory.u64(start + at + index * 8), u64::from_le_bytes(*word));
                if target.load(Relaxed) != word {
                    target.store(word, SeqCst);
                }
            }
        }
    }

    fn scope_at(first_two: u16) -> usize {
        offset_of!(Row, scopes) + usize::from(first_two.swap_bytes())
    }

    pub fn configure(&self, network: &Network) {
        let padded = |mut bytes: Vec<u8>, len: usize| {
            bytes.resize(len, 0);
            bytes
        };
        let instances = network.instances.iter().flat_map(|instance| instance.bytes()).copied().collect();
        self.update(offset_of!(Row, instances), &padded(instances, MAX_INSTANCES * size_of::<Instance>()));
        let addresses = network.gtp_addresses.iter().flatten().flat_map(|word| word.to_le_bytes()).collect();
        self.update(offset_of!(Row, gtp_addresses), &padded(addresses, MAX_GTP_ADDRESSES * size_of::<Address>()));
        let workers = network.workers.iter().flat_map(|cpu| cpu.to_le_bytes()).collect();
        self.update(offset_of!(Row, workers), &padded(workers, (network.workers.len() * 2).next_multiple_of(8)));
        self.update(offset_of!(Row, settings), network.settings.bytes());

        let mut scopes = vec![0; 1 << 16];
        for (first_two, &longest) in (0..=u16::MAX).zip(&network.longest_routes) {
            let has_ues = self.memory.u8(Self::scope_at(first_two)).load(Relaxed) & scope::UES != 0;
            // Only addresses with the same scope may share a hop, which takes all 16 bits unless no route cares.
            let ignored = if longest == 0 { 32 } else { 32 - longest.clamp(16, 32) };
            scopes[usize::from(first_two.swap_bytes())] = if has_ues { scope::UES } else { ignored };
        }
        self.update(offset_of!(Row, scopes), &scopes);
        self.forget_hops();
    }

    /// Notes that UEs have addresses in this prefix, so that uplink to it is checked for them.
    pub fn mark_ues(&self, prefix: Ipv4Net) {
        let mut is_new = false;
        for first_two in prefix.network().to_bits() >> 16..=prefix.broadcast().to_bits() >> 16 {
            let at = Self::scope_at(first_two as u16);
            // The first row is written last, since it is the one that is asked.
            if self.memory.u8(at).load(Relaxed) != scope::UES {
                self.starts().skip(1).chain([0]).for_each(|start| self.memory.u8(start + at).store(scope::UES, SeqCst));
                is_new = true;
            }
        }
        if is_new {
            self.forget_hops();
        }
    }

    /// Makes every CPU ask the kernel again for each next hop.
    pub fn forget_hops(&self) {
        let routes = self.memory.u64(offset_of!(Row, routes)).load(Relaxed).wrapping_add(1);
        self.update(offset_of!(Row, routes), routes.bytes());
    }

    pub fn set_ethernet(&self, any: bool) {
        self.update(offset_of!(Row, ethernet), u64::from(any).bytes());
    }

    fn sum(&self, at: usize) -> u64 {
        self.starts().map(|start| self.memory.u64(start + at).load(Relaxed)).fold(0, u64::wrapping_add)
    }

    pub fn traffic(&self, class: u8) -> Traffic {
        let at = offset_of!(Row, traffic) + usize::from(class) * size_of::<Traffic>();
        Traffic {
            packets: self.sum(at + offset_of!(Traffic, packets)),
            bytes: self.sum(at + offset_of!(Traffic, bytes)),
        }
    }

    pub fn traces_lost(&self) -> u64 {
        self.sum(offset_of!(Row, traces_lost))
    }

    pub fn drops(&self, reason: Reason) -> u64 {
        self.sum(offset_of!(Row, drops) + reason as usize * 8)
    }

    /// Counts the agent's own drops in its row, beside the program's.
    pub fn count_drops(&self, reason: Reason, packets: u64) {
        let at = self.memory.len() - ROW_BYTES + offset_of!(Row, drops) + reason as usize * 8;
        self.memory.u64(at).fetch_add(packets, Relaxed);
    }
}

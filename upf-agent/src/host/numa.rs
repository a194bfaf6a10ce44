//! Which NUMA node a network card is on.

use std::fs;
use std::path::Path;

/// The node of an interface's card, by the kernel's directory of interfaces. A virtual interface has none.
pub fn node_of(interfaces: &Path, name: &str, ifindex: u32) -> Option<u32> {
    let number = |file: &str| fs::read_to_string(interfaces.join(name).join(file)).ok()?.trim().parse::<u32>().ok();
    // The directory may show another network namespace than the agent's.
    number("ifindex").filter(|&found| found == ifindex)?;
    // A virtio device sits one step below its PCI function. Without NUMA the file holds -1.
    number("device/numa_node").or_else(|| number("device/../numa_node"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_very_interface_on_a_node_has_one() {
        let dir = tempfile::tempdir().unwrap();
        for (name, ifindex, node) in [("ens1", "4\n", "1\n"), ("ens2", "5\n", "-1\n")] {
            fs::create_dir_all(dir.path().join(name).join("device")).unwrap();
            fs::write(dir.path().join(name).join("ifindex"), ifindex).unwrap();
            fs::write(dir.path().join(name).join("device/numa_node"), node).unwrap();
        }

        let asked = [("ens1", 4), ("ens1", 9), ("ens2", 5), ("veth0", 6)];
        assert_eq!(asked.map(|(name, ifindex)| node_of(dir.path(), name, ifindex)), [Some(1), None, None, None]);
    }
}

//! One data-plane interface: its link, XDP mode, queues and offloads.

use std::thread;

use crate::ethtool::Settings;
use crate::iproute::Link;
use crate::report::{Report, quote};
use crate::veth;

/// Drivers with native XDP in Linux 6.1, by the name that `ethtool -i` shows.
const NATIVE_DRIVERS: &str = "atlantic bnxt_en bonding cpsw dpaa2-eth ena fsl_dpa fsl_dpaa2_eth fsl_enetc hv_netvsc \
    i40e ice igb igc ixgbe ixgbevf mana mlx4_en mlx5_core mtk_soc_eth mvneta mvpp2 netsec nfp nicvf qede rvu_nicpf sfc \
    st_gmac tun veth vif virtio_net";

pub(crate) fn check(name: &str, links: &[Link], report: &mut Report) {
    let Some(link) = links.iter().find(|link| link.ifname == name) else {
        let known: Vec<_> = links.iter().map(|link| link.ifname.as_str()).collect();
        let problem = format!("no such interface; this network namespace has {}", known.join(", "));
        return report.about("link", name).fail(problem, "upf-agent run --n3 INTERFACE --n6 INTERFACE");
    };
    state(link, report);
    if link.linkinfo.info_kind == "vlan"
        && let Some(parent) = &link.link
    {
        report.about("xdp", name).ok(format!("is a VLAN device, so XDP runs on {parent}"));
        return check(parent, links, report);
    }
    let settings = Settings::read(name);
    xdp_mode(link, &settings, report);
    queues(link, &settings, thread::available_parallelism().map_or(1, |cpus| cpus.get() as u32), report);
    offloads(link, &settings, report);
    if link.linkinfo.info_kind == "veth" {
        veth::check(link, report);
    }
}

fn state(link: &Link, report: &mut Report) {
    let finding = report.about("link", &link.ifname);
    let name = quote(&link.ifname);
    if link.link_type != "ether" {
        let problem = format!("is of type {}, and the data plane needs Ethernet", link.link_type);
        finding.fail(problem, "upf-agent run --n3 INTERFACE --n6 INTERFACE");
    } else if !link.has_flag("UP") {
        finding.fail("is down", format!("ip link set {name} up"));
    } else if !link.has_flag("LOWER_UP") {
        finding.fail("has no carrier: check the cable and the far end", format!("ethtool {name}"));
    } else {
        finding.ok(format!("is up, with MTU {}", link.mtu));
    }
}

fn xdp_mode(link: &Link, settings: &Settings, report: &mut Report) {
    let finding = report.about("xdp", &link.ifname);
    let driver = &settings.driver;
    let known_native = NATIVE_DRIVERS.split_whitespace().any(|native| native == driver);
    let another = "upf-agent run --n3 INTERFACE --n6 INTERFACE";
    if link.runs_generic_xdp() && known_native {
        let problem = format!("runs XDP in the slow generic mode, though {driver} can run it natively: attach anew");
        finding.warn(problem, "upf-agent detach");
    } else if link.runs_generic_xdp() {
        finding.warn(format!("runs XDP in the slow generic mode, as driver {driver} has no other"), another);
    } else if link.xdp.is_some() {
        finding.ok(format!("runs XDP natively in driver {driver}"));
    } else if known_native {
        finding.ok(format!("has no XDP program yet; driver {driver} runs one natively"));
    } else {
        finding.warn(format!("driver {driver} is not known to run XDP natively, and generic mode is slow"), another);
    }
}

fn queues(link: &Link, settings: &Settings, cpus: u32, report: &mut Report) {
    let name = quote(&link.ifname);
    // A veth receives on the sender's CPU, and has no hash to spread by.
    if let Some(queues) = settings.queues.as_ref().filter(|_| link.linkinfo.info_kind != "veth") {
        let finding = report.about("queues", &link.ifname);
        let useful = queues.most.min(cpus);
        let found = format!("receives on {} of {} queues, for {cpus} CPUs", queues.current, queues.most);
        if queues.current < useful {
            finding.warn(found, format!("ethtool -L {name} {} {useful}", queues.kind));
        } else {
            finding.ok(found);
        }
    }
    match settings.hashes_udp_ports {
        Some(true) => report.about("rss", &link.ifname).ok("spreads UDP by address and port"),
        Some(false) => report.about("rss", &link.ifname).warn(
            "spreads UDP by address alone, so all traffic of one peer lands on one CPU",
            format!("ethtool -N {name} rx-flow-hash udp4 sdfn"),
        ),
        None => {}
    }
}

fn offloads(link: &Link, settings: &Settings, report: &mut Report) {
    let harmful = [
        (settings.lro, "lro", "LRO merges frames before XDP sees them"),
        (settings.gro && link.runs_generic_xdp(), "gro", "GRO may merge frames before generic XDP sees them"),
        (settings.strips_vlan && link.linkinfo.info_kind.is_empty(), "rxvlan", "the NIC hides VLAN tags from XDP"),
    ];
    let (features, problems): (Vec<_>, Vec<_>) =
        harmful.iter().filter(|(on, ..)| *on).map(|(_, feature, problem)| (format!("{feature} off"), *problem)).unzip();
    let finding = report.about("offloads", &link.ifname);
    if features.is_empty() {
        finding.ok("none is in the way of XDP");
    } else {
        finding.warn(problems.join("; "), format!("ethtool -K {} {}", quote(&link.ifname), features.join(" ")));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ethtool::Queues;

    fn fixes(report: &Report) -> Vec<&str> {
        report.findings.iter().filter_map(|finding| finding.fix.as_deref()).collect()
    }

    #[test]
    fn a_nic_with_idle_queues_a_weak_hash_and_lro_gets_a_command_for_each() {
        let link = Link { ifname: "ens1".into(), ..Link::default() };
        let idle = Some(Queues { kind: "combined", current: 2, most: 64 });
        let nic = Settings { queues: idle, hashes_udp_ports: Some(false), lro: true, ..Settings::default() };
        let mut report = Report::default();
        queues(&link, &nic, 16, &mut report);
        offloads(&link, &nic, &mut report);
        let expected = ["-L ens1 combined 16", "-N ens1 rx-flow-hash udp4 sdfn", "-K ens1 lro off"];
        assert_eq!(fixes(&report), expected.map(|arguments| format!("ethtool {arguments}")));
    }

    #[test]
    fn a_vlan_device_is_judged_by_its_parent_too() {
        let links = r#"[
            {"ifname": "absent0.7", "link_type": "ether", "link": "absent0", "linkinfo": {"info_kind": "vlan"}},
            {"ifname": "absent0", "link_type": "ether"}
        ]"#;
        let mut report = Report::default();
        check("absent0.7", &serde_json::from_str::<Vec<Link>>(links).unwrap(), &mut report);
        assert_eq!(fixes(&report)[..2], ["ip link set absent0.7 up", "ip link set absent0 up"]);
    }
}

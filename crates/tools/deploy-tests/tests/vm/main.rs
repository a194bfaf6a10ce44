//! The package under systemd on the oldest supported kernel, as the UPF of the demo's network.
//!
//! ```text
//! ran -- eth0 [ guest ] eth2 -- dn      eth3 and eth4 are the two ends of a trunk,
//!               eth1 -- core            which a switch inside the guest later puts in between
//! ```

mod machine;

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result, ensure};
use machine::Machine;
use upfront_demo::network::{Network, Plan, Program, SERVER};
use upfront_demo::scenarios::{note, step};
use upfront_demo::traffic::{self, Direction, Numbered, UDP_PORT};
use upfront_dist::Packer;

const BACKENDS: [&str; 5] = [
    "tap,ifname=tap3,script=no,downscript=no",
    "tap,ifname=tap4,script=no,downscript=no",
    "tap,ifname=tap6,script=no,downscript=no",
    "hubport,hubid=0",
    "hubport,hubid=0",
];

/// Moves the cards of N3 and N6 into a switch, which tags their frames onto the trunk.
const TRUNK: &str = "ip netns add switch
for card in eth0 eth2 eth4; do ip link set $card netns switch; ip -n switch link set $card up; done
ip link set eth3 up
tag() {
ip -n switch link add br$1 up type bridge
ip -n switch link add link eth4 name eth4.$1 up master br$1 type vlan id $1
ip -n switch link set $2 master br$1
ip link add link eth3 name eth3.$1 up type vlan id $1
ip address add 198.18.$1.1/24 dev eth3.$1
}
tag 3 eth0; tag 6 eth2";

/// The most of the verifier's million that the program may use on this kernel.
const MAX_VERIFIED: u32 = 800_000;

fn configure(guest: &mut Machine, n3: &str, n6: &str, more: &str) -> Result<()> {
    let toml = format!("n3 = '{n3}'\nn6 = '{n6}'\nn4 = '198.18.4.1'\nmax_sessions = 1024\nxdp_mode = 'native'\n{more}");
    guest.run(&format!("echo \"{toml}\" >/etc/upfront/upf-agent.toml")).map(drop)
}

fn verifier_has_room(guest: &mut Machine) -> Result<()> {
    let get = r"exec 3<>/dev/tcp/127.0.0.1/9090; printf 'GET /metrics HTTP/1.0\r\n\r\n' >&3; cat <&3";
    let metrics = guest.run(&format!("bash -c \"{get}\""))?;
    let count =
        metrics.lines().find_map(|line| line.strip_prefix("upf_xdp_verified_instructions ")?.parse::<u32>().ok());
    let count = count.context("the agent does not report the verifier's count")?;
    note(format_args!("the verifier looked at {count} instructions, of at most 1000000"));
    ensure!((1000..MAX_VERIFIED).contains(&count), "the program is too near the verifier's limit");
    Ok(())
}

/// Pings, sends TCP each way, and has packets buffered for the idle UE.
fn packets_pass(network: &Network) -> Result<()> {
    note(traffic::ping(network, &SERVER.to_string())?);
    for direction in [Direction::Uplink, Direction::Downlink] {
        note(format_args!("{direction:?}: {} octets over TCP", traffic::transfer(network, direction, 200_000)?.0));
    }
    network.control("idle 0")?;
    network.await_ran("the UE to be idle", |status| !status.ues[0].connected)?;
    let stream = Numbered::new(network, UDP_PORT)?;
    stream.send(20)?;
    network.await_sessions(1)?;
    note(format_args!("{} buffered packets arrived in order", stream.verify()?));
    Ok(())
}

/// Runs a script that must replace the agent, while numbered packets flow at a pace that emulation keeps up with.
fn hitless(network: &Network, guest: &mut Machine, script: &str) -> Result<()> {
    const AGENT: &str = "systemctl show --property=MainPID --value upf-agent";
    let stream = Numbered::new(network, UDP_PORT)?;
    let done = AtomicBool::new(false);
    let before = guest.run(AGENT)?;
    thread::scope(|scope| {
        let sender = scope.spawn(|| {
            (0..20_000).take_while(|_| !done.load(Relaxed)).try_for_each(|_| {
                thread::sleep(Duration::from_millis(50));
                stream.send(1)
            })
        });
        let outcome = guest.run(script);
        done.store(true, Relaxed);
        sender.join().ok().context("the sender has failed")?.and(outcome)
    })?;
    ensure!(guest.run(AGENT)? != before, "the agent was not replaced");
    let status = guest.run("upf-agent status --json")?;
    let status: serde_json::Value = serde_json::from_str(&status)?;
    ensure!(status["resumed"] == true && status["sessions"] == 1, "{status}");
    note(format_args!("all {} packets arrived in order", stream.verify()?));
    Ok(())
}

fn play(network: &mut Network, guest: &mut Machine, [first, second]: &[PathBuf; 2]) -> Result<()> {
    // The guest's package database is empty, though the files of the dependencies are there.
    let install = |deb: &Path| format!("dpkg --force-depends --force-overwrite --install {deb:?}");
    step(format_args!("Installing the package on Linux {}", guest.run("uname -r")?.trim()));
    guest.run(&install(first))?;
    for (card, number) in [("eth0", 3), ("eth1", 4), ("eth2", 6)] {
        guest.run(&format!("ip link set {card} up; ip address add 198.18.{number}.1/24 dev {card}"))?;
    }
    configure(guest, "eth0", "eth2", "")?;
    step("Starting the unit, with native XDP on virtio-net");
    guest.run("systemctl enable --now upf-agent")?;
    verifier_has_room(guest)?;
    network.provision(&[])?;
    network.start(Program::Core)?;
    network.start(Program::Ran)?;
    network.await_sessions(1)?;
    packets_pass(network)?;

    step("Restarting the unit under traffic");
    hitless(network, guest, "systemctl restart upf-agent")?;
    step("Upgrading the package under traffic");
    hitless(network, guest, &install(second))?;

    step("Moving N3 and N6 to two VLAN devices on one card");
    guest.run("systemctl stop upf-agent")?;
    guest.run(TRUNK)?;
    [(&network.ran, "n3"), (&network.dn, "n6")]
        .iter()
        .try_for_each(|(host, link)| host.ip(&format!("neigh flush dev {link}")).map(drop))?;
    configure(guest, "eth3.3", "eth3.6", "")?;
    guest.run("systemctl start upf-agent")?;
    packets_pass(network)?;

    step("Loading the programs that spread over CPUs and log drops");
    configure(guest, "eth3.3", "eth3.6", "log_level = 'info,upf_ebpf=debug'\ngtpu.spread_cpus = [0, 1]")?;
    guest.run("systemctl restart upf-agent")?;
    verifier_has_room(guest)?;
    note(traffic::ping(network, &SERVER.to_string())?);

    step("Starting and reloading smf-lite's unit");
    guest.run("systemctl start smf-lite; for try in $(seq 100); do smf-lite ues && exit; sleep 1; done; false")?;
    guest.run(
        "systemctl reload smf-lite; sleep 1; smf-lite ues; test $(systemctl show -p NRestarts --value smf-lite) = 0",
    )?;

    step("Purging the package");
    guest.run("dpkg --force-depends --purge upfront; test ! -e /var/lib/upfront; test ! -e /etc/upfront")?;
    ensure!(!guest.run("ip link show eth3")?.contains("xdp"), "the XDP program is still attached");
    Ok(())
}

#[test]
#[ignore = "boots a virtual machine: run `cargo xtask test --vm`"]
fn the_package_forwards_and_upgrades_without_loss_on_the_oldest_kernel() -> Result<()> {
    let unpacked = PathBuf::from(env::var_os("UPFRONT_VM_DIR").context("run `cargo xtask test --vm`")?);
    // An emulated restart takes longer than the SMF's usual patience.
    let mut network = Network::build(&Plan { smf: "heartbeat_seconds = 3600".into(), ..Plan::default() })?;
    for n in [3, 4, 6] {
        network.upf.ip(&format!("address flush dev n{n}"))?;
        network.upf.ip(&format!("tuntap add tap{n} mode tap"))?;
        network.upf.ip(&format!("link add br{n} up type bridge"))?;
        [format!("n{n}"), format!("tap{n}")]
            .iter()
            .try_for_each(|port| network.upf.ip(&format!("link set {port} up master br{n}")).map(drop))?;
    }
    let mut packer = Packer::new(lab::binary("upf-agent")?.with_file_name(""));
    packer.is_small = false;
    let first = packer.deb(network.lab.dir())?;
    packer.version += "+1";
    let packages = [first, packer.deb(network.lab.dir())?];

    step("Booting");
    let started = Instant::now();
    let mut guest = Machine::boot(&network.lab, &network.upf, &unpacked, &BACKENDS)?;
    let outcome = play(&mut network, &mut guest, &packages);
    if outcome.is_err() {
        let logs = guest.run("journalctl --no-pager -n 40; upf-agent status || true");
        eprintln!("{}\n{}", network.logs(), logs.unwrap_or_else(|error| format!("{error:#}")));
    }
    outcome.map(|()| step(format_args!("Passed in {} s", started.elapsed().as_secs())))
}

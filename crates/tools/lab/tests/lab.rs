//! The lab against the real kernel, with tshark as the judge of its captures.

use std::io::{BufRead, BufReader};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs, thread};

use anyhow::{Context, Result};
use lab::{Capture, Lab, Process, Tap, wait_until};
use rustix::process::{Pid, Signal, kill_process};

const PATIENCE: Duration = Duration::from_secs(20);

/// A lab with one of everything, and the paths that exist while it does.
fn furnished() -> Result<(Lab, Process, Vec<PathBuf>)> {
    let lab = Lab::new("test")?;
    let host = lab.host("a")?;
    lab.bpffs()?;
    let process = lab.spawn("sleep", host.command("sleep").arg("60"))?;
    let namespace = Path::new("/run/netns").join(host.namespace());
    let traces = vec![lab.dir().into(), namespace, format!("/proc/{}/ns/net", process.id()).into()];
    Ok((lab, process, traces))
}

#[test]
fn dropping_a_lab_removes_its_namespaces_mounts_and_processes() -> Result<()> {
    let (lab, mut process, traces) = furnished()?;
    assert!(traces.iter().all(|path| path.exists()));
    drop(lab);
    assert_eq!(process.wait(PATIENCE)?.signal(), Some(libc::SIGKILL));
    assert!(!traces.iter().any(|path| path.exists()));
    Ok(())
}

#[test]
fn a_kept_lab_stays_until_its_command_is_run() -> Result<()> {
    let (lab, process, traces) = furnished()?;
    let command = lab.keep();
    drop((process, lab));
    let stayed = traces.iter().all(|path| path.exists());
    assert!(Command::new("sh").args(["-c", command.trim_start_matches("sudo ")]).status()?.success());
    assert!(stayed);
    wait_until("the lab to go", PATIENCE, || !traces.iter().any(|path| path.exists()))
}

#[test]
fn a_lab_goes_when_its_owner_is_interrupted_or_killed() -> Result<()> {
    if env::var_os("LAB_TEST_OWNER").is_some() {
        let (_lab, _process, traces) = furnished()?;
        println!("\ntraces {}", env::join_paths(traces)?.display());
        thread::sleep(PATIENCE);
        return Ok(());
    }
    for signal in [Signal::INT, Signal::KILL] {
        let mut owner = Command::new(env::current_exe()?)
            .args(["--nocapture", "a_lab_goes_when_its_owner"])
            .env("LAB_TEST_OWNER", "1")
            .stdout(Stdio::piped())
            .spawn()?;
        let mut lines = BufReader::new(owner.stdout.take().context("no pipe")?).lines().map_while(Result::ok);
        let list = lines.find_map(|line| Some(line.strip_prefix("traces ")?.to_owned())).context("no lab was made")?;
        let traces: Vec<_> = env::split_paths(&list).collect();
        assert!(traces.iter().all(|path| path.exists()));
        kill_process(Pid::from_child(&owner), signal)?;
        assert_eq!(owner.wait()?.signal(), Some(signal.as_raw()));
        assert!(signal == Signal::KILL || !traces[0].exists(), "Ctrl-C returned before the lab was gone");
        wait_until("the lab to go", PATIENCE, || !traces.iter().any(|path| path.exists()))?;
    }
    Ok(())
}

#[test]
fn a_capture_holds_each_frame_of_every_link_once_in_order_with_good_checksums() -> Result<()> {
    let lab = Lab::new("test")?;
    let a = lab.host("a")?;
    let b = lab.host("b")?;
    lab.wire((&a, "eth0"), (&b, "eth0"))?;
    a.address("eth0", "198.18.0.1/24")?;
    b.address("eth0", "198.18.0.2/24")?;
    let path = lab.dir().join("all.pcap");
    let capture = Capture::start(&path, &[(&b, "eth0"), (&a, "lo")])?;
    let sender = a.udp(([0, 0, 0, 0], 7000))?;
    let receiver = b.udp(([0, 0, 0, 0], 7000))?;
    receiver.set_read_timeout(Some(PATIENCE))?;
    for _ in 0..3 {
        sender.send_to(b"wire", "198.18.0.2:7000")?;
        receiver.recv(&mut [0; 8])?;
        sender.send_to(b"loop", "127.0.0.1:7000")?;
    }
    assert_eq!(capture.finish()?.dropped, 0);
    let filter = "(udp.checksum.status==1&&ip.dst==198.18.0.2)||ip.dst==127.0.0.1";
    let options = format!("-o udp.check_checksum:TRUE -Y {filter} -T fields -e ip.dst");
    assert_eq!(a.run(&format!("tshark -r {} {options}", path.display()))?, "198.18.0.2\n127.0.0.1\n".repeat(3));
    Ok(())
}

#[test]
fn a_tap_shows_a_frame_with_its_vlan_tag() -> Result<()> {
    let lab = Lab::new("test")?;
    let a = lab.host("a")?;
    let b = lab.host("b")?;
    lab.wire((&a, "eth0"), (&b, "eth0"))?;
    let near = Tap::open(&a, "eth0")?;
    let far = Tap::open(&b, "eth0")?;
    let frame = [&b.mac("eth0")?[..], &a.mac("eth0")?, &[0x81, 0, 0, 42, 0x88, 0xb5], &[7; 50]].concat();
    near.send(&frame)?;
    wait_until("the frame", PATIENCE, || far.receive(Duration::ZERO).unwrap().is_some_and(|got| got.bytes == frame))
}

#[test]
fn a_small_file_system_fills_up() -> Result<()> {
    let lab = Lab::new("test")?;
    let error = fs::write(lab.tmpfs("small", 8192)?.join("file"), [0; 16384]).unwrap_err();
    assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    Ok(())
}

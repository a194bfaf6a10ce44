//! N2 on the kernel's SCTP: in a namespace if this kernel has it, and otherwise under user-mode-linux.

use anyhow::{Context, Result, ensure};
use lab::Lab;
use std::{fs, os::unix::fs::PermissionsExt, time::Duration};

const KEY: &str = "000102030405060708090a0b0c0d0e0f";

const CORE: &str = "database = \"s.db\"\n[amf]\nsctp = \"kernel\"\n";

/// Registers 20 UEs over two associations, and notes what the kernel has counted.
const EXCHANGE: &str = r#"
"$SMF_LITE" --config core.toml run 2>core.log &
core=$!
"$RAN_SIM" load --config ran.toml --ues 20 >load.json 2>ran.log
cat /proc/net/sctp/snmp >snmp
kill $core
wait $core
"#;

/// The guest sees this machine's files, and its database needs shared memory that they cannot give.
const BOOT: &str = r#"
mount -t proc proc /proc
mount -t tmpfs tmpfs /run
mkdir /run/lib
ln -s /usr/lib/uml/modules /run/lib/modules
modprobe -d /run -a hmac sctp
ip link set lo up
mkdir /run/db
cp s.db /run/db
export SMF_LITE_DATABASE=/run/db/s.db
"#;

#[test]
fn ues_register_over_the_kernels_sctp() -> Result<()> {
    let lab = Lab::new("sctp")?;
    let host = lab.host("host")?;
    let directory = lab.dir();
    let gnb = |id| format!("[[gnb]]\nid = {id}\nn3 = \"127.0.1.{id}\"\ntac = 1\nslices = [1]\n");
    let ue = format!("[[ue]]\nimsi = \"001010000000001\"\nk = \"{KEY}\"\nopc = \"{KEY}\"\n");
    fs::write(directory.join("ran.toml"), format!("plmn = \"001-01\"\namf = \"127.0.0.1\"\n{}{}{ue}", gnb(1), gnb(2)))?;
    fs::write(directory.join("core.toml"), CORE)?;
    fs::write(
        directory.join("s.csv"),
        String::from("imsi,k,opc\n") + &String::from_iter((1..=20).map(|n| format!("00101{n:010},{KEY},{KEY}\n"))),
    )?;
    let smf_lite = lab::binary("smf-lite")?;
    let ran_sim = lab::binary("ran-sim")?;
    upfront_demo::network::output(host.command(&smf_lite).current_dir(directory).args([
        "--config",
        "core.toml",
        "subscriber",
        "import",
        "s.csv",
    ]))?;

    let native = sctp::Stack::Auto.resolve()? == sctp::Stack::Kernel;
    let head = format!(
        "#!/bin/sh\nexport PATH=/usr/sbin:/usr/bin:/sbin:/bin\ncd {directory:?}\nSMF_LITE={smf_lite:?}\nRAN_SIM={ran_sim:?}\n"
    );
    let script = directory.join("init");
    fs::write(
        &script,
        if native { head + EXCHANGE } else { head + BOOT + EXCHANGE + "echo o >/proc/sysrq-trigger\nsleep 60\n" },
    )?;
    fs::set_permissions(&script, fs::Permissions::from_mode(0o700))?;
    let mut command = host.command(if native { script.as_os_str() } else { "linux.uml".as_ref() });
    if !native {
        command.args(["mem=256M", "rootfstype=hostfs", "rootflags=/", "rw", "quiet", "con=null", "con0=null,fd:1"]);
        command.arg(format!("uml_dir={}", directory.display())).arg(format!("init={}", script.display()));
    }
    let mut machine =
        lab.spawn("machine", &mut command).context("without SCTP in the kernel, this test needs user-mode-linux")?;
    let ended = machine.wait(Duration::from_secs(120));

    let read = |name: &str| fs::read_to_string(directory.join(name)).unwrap_or_default();
    let passive =
        read("snmp").lines().find_map(|line| line.strip_prefix("SctpPassiveEstabs")?.trim().parse::<u32>().ok());
    let registered = read("core.log").matches("is registered").count();
    ensure!(
        ended.is_ok() && passive == Some(2) && registered == 20,
        "{ended:?} {passive:?}\n{}\n{}\n{}",
        machine.log(),
        read("core.log"),
        read("ran.log")
    );
    Ok(())
}

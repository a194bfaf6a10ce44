//! The kernel, this process's privileges and the file systems.

use std::fs;
use std::path::{self, Path};

use rustix::fs::{StatFs, StatVfs, StatVfsMountFlags, statfs, statvfs};

use crate::report::{Report, quote};
use crate::setup::Setup;

const OLDEST_KERNEL: (u32, u32) = (6, 1);
const CAP_SYS_ADMIN: u32 = 21;

/// Name, bit, and whether CAP_SYS_ADMIN stands in for it.
const CAPABILITIES: [(&str, u32, bool); 4] =
    [("cap_net_admin", 12, false), ("cap_net_raw", 13, false), ("cap_perfmon", 38, true), ("cap_bpf", 39, true)];

const LOW_SPACE_MIB: u64 = 64;

pub(crate) fn check(setup: &Setup, report: &mut Report) {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    kernel(read("/proc/sys/kernel/osrelease").trim(), report);
    // Only the first network namespace has this file.
    if read("/proc/sys/net/core/bpf_jit_enable").trim() == "0" {
        let problem = "the BPF compiler is off, so the program is interpreted, several times slower";
        report.about("jit", "kernel").warn(problem, "sysctl -w net.core.bpf_jit_enable=1");
    }
    capabilities(rustix::thread::capabilities(None).map_or(0, |sets| sets.effective.bits()), report);
    pin_dir(&setup.pin_dir, report);
    state_dir(&setup.state_dir, report);
}

fn kernel(release: &str, report: &mut Report) {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().unwrap_or(0));
    let version = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
    let finding = report.about("kernel", format!("Linux {release}"));
    let (major, minor) = OLDEST_KERNEL;
    if version >= OLDEST_KERNEL {
        finding.ok(format!("{major}.{minor} or later is needed"));
    } else {
        let problem = format!("the XDP program needs {major}.{minor} or later; install such a kernel and reboot");
        finding.fail(problem, "apt-get install linux-image-VERSION");
    }
}

fn capabilities(effective: u64, report: &mut Report) {
    let has = |bit: u32| effective >> bit & 1 == 1;
    let missing = CAPABILITIES.iter().filter(|(_, bit, by_admin)| !(has(*bit) || *by_admin && has(CAP_SYS_ADMIN)));
    let missing: Vec<_> = missing.map(|(name, ..)| *name).collect();
    let finding = report.about("capabilities", "this process");
    if missing.is_empty() {
        return finding.ok("may load and attach the XDP program");
    }
    let program = std::env::current_exe().unwrap_or_else(|_| "upf-agent".into());
    let all = CAPABILITIES.map(|(name, ..)| name).join(",");
    let problem = format!("lacks {}; run as root, or grant them", missing.join(", "));
    finding.fail(problem, format!("setcap {all}+ep {}", quote(program.display())));
}

/// The file system that holds `path`, or will once it is made.
fn file_system(path: &Path) -> Option<(StatFs, StatVfs)> {
    path::absolute(path).ok()?.ancestors().find_map(|dir| statfs(dir).ok().zip(statvfs(dir).ok()))
}

fn pin_dir(path: &Path, report: &mut Report) {
    const BPF_FS_MAGIC: u32 = 0xcafe_4a11;
    let finding = report.about("bpffs", path.display());
    if file_system(path).is_some_and(|(kind, _)| kind.f_type as u32 == BPF_FS_MAGIC) {
        return finding.ok("is on a BPF file system");
    }
    let problem = "is not on a BPF file system, so nothing can be pinned";
    if path.starts_with("/sys/fs/bpf") {
        let problem = format!("{problem}; `ip netns exec` hides /sys/fs/bpf, and `nsenter --net` does not");
        finding.fail(problem, "mount -t bpf bpf /sys/fs/bpf");
    } else {
        let path = quote(path.display());
        finding.fail(problem, format!("mkdir -p {path} && mount -t bpf bpf {path}"));
    }
}

fn state_dir(path: &Path, report: &mut Report) {
    let finding = report.about("state", path.display());
    let Some((_, space)) = file_system(path) else { return };
    let free = (u128::from(space.f_bavail) * u128::from(space.f_frsize)) >> 20;
    let elsewhere = "upf-agent run --state-dir ANOTHER-DIRECTORY";
    if path.exists() && !path.is_dir() {
        finding.fail("is not a directory", elsewhere);
    } else if space.f_flag.contains(StatVfsMountFlags::RDONLY) {
        finding.fail("is on a read-only file system", elsewhere);
    } else if free < LOW_SPACE_MIB.into() {
        finding.warn(format!("has {free} MiB free; a full disk refuses new sessions"), elsewhere);
    } else {
        finding.ok(format!("has {free} MiB free"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn kernel_releases_compare_by_number() {
        for (release, too_old) in [("5.15.0-91-generic", true), ("6.0.19", true), ("6.1.0-18", false), ("10.0", false)]
        {
            let mut report = Report::default();
            kernel(release, &mut report);
            assert_eq!(report.has_failures(), too_old, "{release}");
        }
    }

    #[test]
    fn sys_admin_stands_in_for_bpf_but_not_for_net_admin() {
        let mut report = Report::default();
        capabilities(1 << CAP_SYS_ADMIN | 1 << 13, &mut report);
        assert!(report.findings[0].message.starts_with("lacks cap_net_admin;"), "{report}");
    }
}

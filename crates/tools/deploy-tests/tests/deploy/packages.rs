//! The Debian package and the tarball. The `vm` test installs and upgrades the package under systemd.

use std::fs;
use std::process::Command;

use anyhow::Result;
use lab::Lab;
use upfront_dist::{PROGRAMS, Packer, output};

use crate::programs;

fn packer() -> Result<Packer> {
    let mut packer = Packer::new(programs()?);
    packer.is_small = false;
    Ok(packer)
}

#[test]
fn the_package_holds_programs_manuals_completions_and_valid_units() -> Result<()> {
    let lab = Lab::new("deb")?;
    let deb = packer()?.deb(lab.dir())?;
    let root = lab.dir().join("root");
    output(Command::new("dpkg-deb").arg("--raw-extract").arg(&deb).arg(&root))?;
    let shell = |script: &str| output(Command::new("bash").current_dir(&root).args(["-ec", script]));
    shell("md5sum --check --quiet DEBIAN/md5sums; for file in $(cat DEBIAN/conffiles); do test -f .$file; done")?;
    for name in PROGRAMS {
        assert_eq!(shell(&format!("usr/bin/{name} --version"))?, format!("{name} {}\n", env!("CARGO_PKG_VERSION")));
    }
    for (page, word) in
        [("upf-agent", "upf\\-agent\\-run(1)"), ("upf-agent-config-import", "n6"), ("smf-lite-run", "SMF_LITE_N2")]
    {
        assert!(shell(&format!("zcat usr/share/man/man1/{page}.1.gz"))?.contains(word), "{page}");
    }
    let complete = "COMP_WORDS=(upf-agent doc); COMP_CWORD=1; $(complete -p upf-agent | grep -o ' _[^ ]*') upf-agent doc upf-agent";
    assert_eq!(
        shell(&format!(". usr/share/bash-completion/completions/upf-agent; {complete}; echo $COMPREPLY"))?,
        "doctor\n"
    );
    shell("usr/bin/smf-lite run --check --config etc/upfront/smf-lite.toml")?;
    shell("usr/bin/upf-agent config check etc/upfront/upf-agent.toml --n3 a --n6 b --n4 192.0.2.1")?;

    for unit in ["upf-agent", "smf-lite"] {
        // systemd looks the program up, and only warns of a key that it does not know.
        let path = format!("usr/lib/systemd/system/{unit}.service");
        shell(&format!("sed \"s|^ExecStart=|&$PWD/usr/bin/|\" {path} >{unit}.service"))?;
        let said = shell(&format!("systemd-analyze verify --man=no ./{unit}.service 2>&1"))?;
        assert!(!said.contains(&format!("{unit}.service")), "{said}");
        shell(&format!("systemd-analyze security --offline=yes --threshold=35 {path}"))?;
    }
    Ok(())
}

#[test]
fn the_unpacked_tarball_runs_the_demo_without_a_toolchain() -> Result<()> {
    let lab = Lab::new("tarball")?;
    let tarball = packer()?.tarball(lab.dir())?;
    let prefix = lab.dir().join("prefix");
    fs::create_dir(&prefix)?;
    output(Command::new("tar").args(["--strip-components=1", "-xf"]).arg(tarball).arg("-C").arg(&prefix))?;
    let mut demo = Command::new(prefix.join("bin/upfront-demo"));
    let said = output(demo.current_dir("/").env_clear().env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin"))?;
    assert!(said.contains("==> Passed"), "{said}");
    Ok(())
}

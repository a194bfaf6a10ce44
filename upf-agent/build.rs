//! Builds the XDP program that the agent embeds.

use std::path::{Path, PathBuf};

fn main() -> Result<(), ebpf_build::Error> {
    let out_dir = PathBuf::from(std::env::var_os("OUT_DIR").expect("cargo sets OUT_DIR for build scripts"));
    ebpf_build::build(Path::new("../upf-ebpf"), &out_dir).map(drop)
}

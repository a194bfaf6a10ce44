//! What goes into the archives.

use std::path::PathBuf;

/// What goes into the archives.
pub struct Packer {
    pub(crate) programs: PathBuf,
    /// The version in the archives' names and the package's metadata.
    pub version: String,
    /// The dependencies' licence texts.
    pub notices: String,
    /// Whether to strip the programs and compress the package, which takes time.
    pub is_small: bool,
}

impl Packer {
    /// Packs the [`PROGRAMS`](crate::PROGRAMS) that are in this directory.
    pub fn new(programs: PathBuf) -> Self {
        Self { programs, version: env!("CARGO_PKG_VERSION").into(), notices: String::new(), is_small: true }
    }
}

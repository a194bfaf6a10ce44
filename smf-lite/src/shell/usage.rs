//! The usage file: one JSON record a line, appended.

use crate::view::UsageRecord;
use anyhow::{Context, Result};
use std::fs::{File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

pub(super) struct UsageFile {
    path: PathBuf,
    file: File,
}

impl UsageFile {
    pub(super) fn open(path: &Path) -> Result<Self> {
        let file = OpenOptions::new().append(true).create(true).mode(0o600).open(path);
        Ok(Self {
            path: path.into(),
            file: file.with_context(|| format!("cannot open {} (`smf.usage_file`)", path.display()))?,
        })
    }

    /// Follows a rotation.
    pub(super) fn reopen(&mut self) {
        match Self::open(&self.path) {
            Ok(reopened) => *self = reopened,
            Err(error) => tracing::error!("{error:#}"),
        }
    }

    /// A record that cannot be written goes to the log, and leaves no half line behind.
    pub(super) fn append(&mut self, record: &UsageRecord) {
        let line = serde_json::to_string(record).unwrap_or_default() + "\n";
        let length = self.file.metadata().map(|metadata| metadata.len());
        if let Err(error) = self.file.write_all(line.as_bytes()) {
            length.and_then(|length| self.file.set_len(length)).ok();
            tracing::error!(%error, "cannot write to {}: {}", self.path.display(), line.trim_end());
        }
    }
}

//! The results of a run, as tables, JSON and a plot.

mod plot;
mod results;
mod tables;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

pub use results::{Findings, Machine, Results};

impl Findings {
    /// The tables, in Markdown.
    pub fn tables(&self) -> String {
        tables::all(self)
    }

    /// The same as JSON.
    pub fn json(&self) -> Result<String> {
        Ok(serde_json::to_string_pretty(self)? + "\n")
    }

    /// Writes `results.md`, `results.json` and `results.svg` into `dir`.
    pub fn write(&self, dir: &Path) -> Result<()> {
        fs::create_dir_all(dir).with_context(|| format!("cannot create {}", dir.display()))?;
        let files = [("results.md", self.tables()), ("results.json", self.json()?), ("results.svg", plot::svg(self))];
        for (name, text) in files {
            fs::write(dir.join(name), text).with_context(|| format!("cannot write {name} in {}", dir.display()))?;
        }
        Ok(())
    }
}

impl Results {
    /// The tables, in Markdown.
    pub fn tables(&self) -> String {
        Findings::from(self.clone()).tables()
    }

    /// Writes `results.md`, `results.json` and `results.svg` into `dir`.
    pub fn write(&self, dir: &Path) -> Result<()> {
        Findings::from(self.clone()).write(dir)
    }
}

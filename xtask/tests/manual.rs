//! The manual's links, and the files that it names, exist.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;
use pulldown_cmark::{Event, Options, Parser, Tag, TagEnd};

/// What builds and tools leave in a checkout.
const NOT_SOURCE: [&str; 4] = [".git", "target", "corpus", "artifacts"];

/// Every file and directory of the checkout, relative to its top.
struct Checkout {
    top: PathBuf,
    paths: Vec<PathBuf>,
}

/// What a page refers to, and what others may refer to in it.
#[derive(Default)]
struct Page {
    links: Vec<String>,
    anchors: Vec<String>,
    /// The words of code spans and code blocks.
    code_words: Vec<String>,
}

/// The anchor that GitHub gives a heading.
fn anchor(heading: &str) -> String {
    let is_kept = |c: &char| c.is_alphanumeric() || "-_ ".contains(*c);
    heading.to_lowercase().chars().filter(is_kept).collect::<String>().replace(' ', "-")
}

impl Page {
    fn parse(markdown: &str) -> Self {
        let mut page = Self::default();
        let mut heading = String::new();
        let mut is_in_code_block = false;
        for event in Parser::new_ext(markdown, Options::ENABLE_TABLES) {
            match event {
                Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                    page.links.push(dest_url.into_string());
                }
                Event::Start(Tag::Heading { .. }) => heading.clear(),
                Event::End(TagEnd::Heading(_)) => page.anchors.push(anchor(&heading)),
                Event::Start(Tag::CodeBlock(_)) => is_in_code_block = true,
                Event::End(TagEnd::CodeBlock) => is_in_code_block = false,
                Event::Text(text) if !is_in_code_block => heading += &text,
                Event::Text(code) | Event::Code(code) => {
                    heading += &code;
                    page.code_words.extend(code.split_whitespace().map(str::to_owned));
                }
                _ => {}
            }
        }
        page
    }
}

impl Checkout {
    fn open() -> Result<Self> {
        let mut checkout = Self { top: Path::new(env!("CARGO_MANIFEST_DIR")).join(".."), paths: Vec::new() };
        checkout.list(Path::new(""))?;
        Ok(checkout)
    }

    fn list(&mut self, dir: &Path) -> Result<()> {
        for entry in fs::read_dir(self.top.join(dir))? {
            let entry = entry?;
            if NOT_SOURCE.iter().any(|name| entry.file_name() == *name) {
                continue;
            }
            let path = dir.join(entry.file_name());
            if entry.file_type()?.is_dir() {
                self.list(&path)?;
            }
            self.paths.push(path);
        }
        Ok(())
    }

    fn pages(&self) -> impl Iterator<Item = &PathBuf> {
        self.paths.iter().filter(|path| path.extension().is_some_and(|extension| extension == "md"))
    }

    fn read(&self, page: &Path) -> Result<Page> {
        Ok(Page::parse(&fs::read_to_string(self.top.join(page))?))
    }

    fn leads_somewhere(&self, from: &Path, link: &str) -> bool {
        if link.contains("://") {
            return true;
        }
        let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
        let target = if file.is_empty() { from.to_owned() } else { from.with_file_name(file) };
        match anchor {
            "" => self.top.join(target).exists(),
            _ => self.read(&target).is_ok_and(|page| page.anchors.iter().any(|known| known == anchor)),
        }
    }

    /// Whether `word` is written as one of this checkout's paths, or as the end of one, and is none.
    fn lacks(&self, word: &str) -> bool {
        let is_plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c));
        let path = Path::new(word);
        if !is_plain || path.is_absolute() || path.iter().any(|part| NOT_SOURCE.iter().any(|name| part == *name)) {
            return false;
        }

        let starts_at_top = word.split_once('/').is_some_and(|(first, _)| self.paths.contains(&first.into()));
        let is_directory = word.ends_with('/') && word.starts_with(char::is_alphabetic) && !word.contains('.');
        let is_ours = starts_at_top || is_directory || word.ends_with(".rs");
        is_ours && !self.paths.iter().any(|known| known.ends_with(path))
    }

    fn faults(&self, path: &Path, page: &Page) -> Vec<String> {
        let links = page.links.iter().filter(|link| !self.leads_somewhere(path, link));
        let files = page.code_words.iter().filter(|word| self.lacks(word));
        links.chain(files).map(|missing| format!("{}: {missing}", path.display())).collect()
    }
}

#[test]
fn every_link_leads_somewhere_and_every_named_file_exists() -> Result<()> {
    let checkout = Checkout::open()?;
    let mut faults = Vec::new();
    for path in checkout.pages() {
        faults.extend(checkout.faults(path, &checkout.read(path)?));
    }
    assert!(faults.is_empty(), "{faults:#?}");
    Ok(())
}

#[test]
fn a_missing_page_heading_or_file_is_noticed() -> Result<()> {
    let page = Page::parse(
        "[a](install.md#privileges) [b](instal.md) [c](install.md#privilege) [d](#nowhere)\n\n\
         `xtask/src/main.rs` `xtask/source` `src/shell.rs` `shel.rs` `nowhere/` `10.0.0.0/8` `/etc/upfront/`\n\n\
         ```\nkubectl apply -k deploy/kubernetes/mutlus\n```",
    );
    let faults = Checkout::open()?.faults(Path::new("docs/limits.md"), &page).join(" ").replace("docs/limits.md: ", "");
    assert_eq!(
        faults,
        "instal.md install.md#privilege #nowhere xtask/source shel.rs nowhere/ deploy/kubernetes/mutlus"
    );
    Ok(())
}

#[test]
fn the_readme_links_to_every_page_of_the_manual() -> Result<()> {
    let checkout = Checkout::open()?;
    let links = checkout.read(Path::new("README.md"))?.links;
    let is_linked = |page: &Path| links.iter().any(|link| Path::new(link) == page);
    let unlisted: Vec<_> = checkout.pages().filter(|page| page.starts_with("docs") && !is_linked(page)).collect();
    assert!(unlisted.is_empty(), "{unlisted:?}");
    Ok(())
}

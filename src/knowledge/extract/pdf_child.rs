//! `portaria extract-pdf`: a PDF on standard input, its pages as JSON on standard output.

use std::io::{self, Read, Write};
use std::panic::{self, AssertUnwindSafe};

use pdf_extract::{Document, PlainTextOutput};
use rustix::process::{Resource, Rlimit, setrlimit};
use serde::{Deserialize, Serialize};

use super::pdf_repair::{Condition, prepare_page};
use super::{ExtractError, too_much_text};

const MOST_BOOKMARKS: usize = 20_000;

#[derive(clap::Args)]
pub struct Limits {
    pages: usize,
    text_bytes: u64,
    memory_bytes: u64,
    seconds: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Pdf {
    pub pages: Vec<String>,
    pub doubtful_pages: Vec<u32>,
    pub bookmarks: Vec<Bookmark>,
}

#[derive(Serialize, Deserialize)]
pub struct Bookmark {
    pub page: u32,
    pub level: usize,
    pub title: String,
}

pub fn run(limits: &Limits) -> anyhow::Result<()> {
    // The limit on processor time ends a child whose server was killed. A core file would hold the document in clear.
    for (resource, limit) in
        [(Resource::Data, limits.memory_bytes), (Resource::Cpu, limits.seconds * 4), (Resource::Core, 0)]
    {
        // Refused only where a lower limit is in force, or the system has none of this kind.
        let _ = setrlimit(resource, Rlimit { current: Some(limit), maximum: Some(limit) });
    }
    let mut content = Vec::new();
    io::stdin().read_to_end(&mut content)?;
    Ok(io::stdout().write_all(&serde_json::to_vec(&read(&content, limits))?)?)
}

fn read(content: &[u8], limits: &Limits) -> Result<Pdf, ExtractError> {
    let start = memchr::memmem::find(content, b"%PDF-").unwrap_or(0);
    let mut document = Document::load_mem(&content[start..]).map_err(|error| match error {
        pdf_extract::Error::Decryption(_) | pdf_extract::Error::InvalidPassword => ExtractError::Encrypted,
        other => ExtractError::Corrupt(other.to_string()),
    })?;
    // Many PDFs are encrypted with an empty password, only to restrict printing.
    if document.is_encrypted() && document.decrypt("").is_err() {
        return Err(ExtractError::Encrypted);
    }
    let numbers = document.get_pages();
    if numbers.is_empty() {
        return Err(ExtractError::Corrupt("it has no pages".into()));
    }
    if numbers.len() > limits.pages {
        return Err(ExtractError::OverLimit(format!(
            "it has {} pages, and the limit is {}",
            numbers.len(),
            limits.pages
        )));
    }
    let (mut pages, mut doubtful_pages, mut bytes) = (Vec::new(), Vec::new(), 0);
    for (number, id) in numbers {
        match survive(|| Some(prepare_page(&mut document, id))).unwrap_or(Condition::Doubtful) {
            Condition::Sound => {}
            Condition::Doubtful => doubtful_pages.push(number),
            Condition::Corrupt => return Err(ExtractError::Corrupt(format!("page {number} does not decompress"))),
        }
        // Leaving a page out would lose its text without anyone knowing.
        let page = page_text(&document, number)
            .ok_or_else(|| ExtractError::Corrupt(format!("page {number} does not parse")))?;
        bytes += page.len() as u64;
        if bytes > limits.text_bytes {
            return Err(too_much_text(limits.text_bytes));
        }
        pages.push(page);
    }
    let outline = survive(|| document.get_toc().ok()).map(|outline| outline.toc).unwrap_or_default();
    let bookmarks = outline.into_iter().take(MOST_BOOKMARKS).filter_map(|entry| {
        Some(Bookmark { page: entry.page.try_into().ok()?, level: entry.level.min(6), title: entry.title })
    });
    Ok(Pdf { pages, doubtful_pages, bookmarks: bookmarks.collect() })
}

/// pdf-extract panics on some valid fonts and colour spaces that the simpler reader under it gets through.
fn page_text(document: &Document, number: u32) -> Option<String> {
    let laid_out = survive(|| {
        let mut text = String::new();
        pdf_extract::output_doc_page(document, &mut PlainTextOutput::new(&mut text), number).ok()?;
        Some(text)
    });
    laid_out.or_else(|| survive(|| document.extract_text(&[number]).ok()))
}

fn survive<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    panic::catch_unwind(AssertUnwindSafe(work)).ok().flatten()
}

//! Runs in the child process.

use std::panic::{self, AssertUnwindSafe};

use pdf_extract::Document;

use super::glyphs::Collector;
use super::repair::{Condition, prepare_page};
use super::{Bookmark, Pdf, layout};
use crate::knowledge::extract::ExtractError;
use crate::knowledge::extract::child::Limits;
use crate::knowledge::extract::draft::check_text_size;

const MOST_BOOKMARKS: usize = 20_000;
/// Scanners stamp a line of text on their pictures.
const LONGEST_STAMP: usize = 40;

pub fn parse(content: &[u8], limits: &Limits) -> Result<Pdf, ExtractError> {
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
    limits.check_pages(numbers.len())?;
    let (mut pdf, mut bytes) = (Pdf::default(), 0);
    for (number, id) in numbers {
        match survive(|| Some(prepare_page(&mut document, id))).unwrap_or(Condition::Doubtful) {
            Condition::Sound => {}
            Condition::Doubtful => pdf.doubtful_pages.push(number),
            Condition::Corrupt => return Err(ExtractError::Corrupt(format!("page {number} does not decompress"))),
        }
        // Leaving a page out would lose its text without anyone knowing.
        let page = page_text(&document, number)
            .ok_or_else(|| ExtractError::Corrupt(format!("page {number} does not parse")))?;
        bytes += page.len();
        check_text_size(bytes, limits.text_bytes)?;
        let draws_a_picture = |content: Vec<u8>| {
            content.split(u8::is_ascii_whitespace).any(|operator| operator == b"Do" || operator == b"BI")
        };
        if page.trim().len() <= LONGEST_STAMP && document.get_page_content(id).is_ok_and(draws_a_picture) {
            pdf.scanned_pages.push(number);
        }
        pdf.pages.push(page);
    }
    let outline = survive(|| document.get_toc().ok()).map(|outline| outline.toc).unwrap_or_default();
    let bookmarks = outline.into_iter().take(MOST_BOOKMARKS).filter_map(|entry| {
        Some(Bookmark { page: entry.page.try_into().ok()?, level: entry.level.min(6), title: entry.title })
    });
    Ok(Pdf { bookmarks: bookmarks.collect(), ..pdf })
}

/// pdf-extract panics on some valid fonts and colour spaces that the simpler reader under it gets through.
fn page_text(document: &Document, number: u32) -> Option<String> {
    let laid_out = survive(|| {
        let mut glyphs = Collector::default();
        pdf_extract::output_doc_page(document, &mut glyphs, number).ok()?;
        Some(layout::page_text(&glyphs.pieces))
    });
    laid_out.or_else(|| survive(|| document.extract_text(&[number]).ok()))
}

fn survive<T>(work: impl FnOnce() -> Option<T>) -> Option<T> {
    panic::catch_unwind(AssertUnwindSafe(work)).ok().flatten()
}

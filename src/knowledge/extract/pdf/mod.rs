//! PDF. The child process parses it into pages; the server adds the scanned ones and cuts sections.

mod glyphs;
mod layout;
pub mod ocr;
mod parse;
mod repair;

use serde::{Deserialize, Serialize};

pub use parse::parse;

use super::draft::{HeadingPath, one_line};
use super::{ExtractError, Extracted, Format, Section, text};

#[derive(Default, Serialize, Deserialize)]
pub struct Pdf {
    pages: Vec<String>,
    doubtful_pages: Vec<u32>,
    /// Those with a picture and next to no text.
    scanned_pages: Vec<u32>,
    bookmarks: Vec<Bookmark>,
}

#[derive(Serialize, Deserialize)]
struct Bookmark {
    page: u32,
    level: usize,
    title: String,
}

/// Headings come from the PDF's bookmarks.
pub fn assemble(pdf: Pdf) -> Result<Extracted, ExtractError> {
    let (mut text, mut sections, mut path) = (String::new(), Vec::new(), HeadingPath::default());
    let mut bookmarks: Vec<Bookmark> = pdf.bookmarks;
    bookmarks.sort_by_key(|bookmark| bookmark.page);
    let mut bookmarks = bookmarks.into_iter().peekable();
    for (number, raw) in (1..).zip(&pdf.pages) {
        let page = tidy(raw);
        if !text.is_empty() && !page.is_empty() {
            text.push_str("\n\n");
        }
        let (mut start, mut after_title) = (text.len(), text.len());
        text.push_str(&page);
        while let Some(bookmark) = bookmarks.next_if(|bookmark| bookmark.page <= number) {
            let title = text::clean(&bookmark.title);
            let starts_a_line = |&at: &usize| at == after_title || text[..at].ends_with('\n');
            if let Some(at) =
                text[after_title..].match_indices(&title).map(|(at, _)| after_title + at).find(starts_a_line)
            {
                // A title with nothing under it but the next title stays with that one.
                if !text[after_title..at].trim().is_empty() {
                    sections.push(Section { page: Some(number), heading: path.current(), range: start..at });
                    start = at;
                }
                after_title = at + title.len();
            }
            path.enter(bookmark.level, &title);
        }
        sections.push(Section { page: Some(number), heading: path.current(), range: start..text.len() });
    }
    const NO_OCR: &str = "reading it needs tesseract and pdftoppm, which this server does not have";
    if !text.contains(char::is_alphanumeric) {
        return Err(if pdf.scanned_pages.is_empty() {
            ExtractError::Empty
        } else {
            ExtractError::Scanned(NO_OCR.into())
        });
    }
    let warning = |kind: &str, pages: &[u32]| {
        let numbers: Vec<_> = pages.iter().take(20).map(u32::to_string).collect();
        (!pages.is_empty()).then(|| format!("text may be missing from {kind}: {}", numbers.join(", ")))
    };
    let warnings = warning("damaged pages", &pdf.doubtful_pages)
        .into_iter()
        .chain(warning("scanned pages that no OCR has read", &pdf.scanned_pages))
        .collect();
    Ok(Extracted { format: Format::Pdf, pages: u32::try_from(pdf.pages.len()).ok(), text, sections, warnings })
}

/// Spacing in extracted text is an accident of the layout, and so is a word or a sentence broken at a line's end.
fn tidy(page: &str) -> String {
    let (mut tidied, mut after_blank) = (String::with_capacity(page.len()), false);
    for line in text::clean(page).lines().map(one_line) {
        if line.is_empty() {
            after_blank = true;
            continue;
        }
        let goes_on = line.starts_with(char::is_lowercase) && !tidied.ends_with(['.', '!', '?', ':', ';']);
        // Portuguese repeats on the next line a hyphen that belongs to the word.
        let ends_word = line.strip_prefix('-').unwrap_or(&line).starts_with(char::is_lowercase);
        if ends_word && tidied.strip_suffix('-').is_some_and(|word| word.ends_with(char::is_lowercase)) {
            tidied.pop();
        } else if !tidied.is_empty() {
            tidied.push_str(if after_blank && !goes_on { "\n\n" } else { "\n" });
        }
        tidied.push_str(&line);
        after_blank = false;
    }
    tidied
}

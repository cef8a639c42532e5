//! The server's side of reading a PDF. The parser runs in a child process, where it can panic, hang
//! or run out of memory alone.

use std::path::PathBuf;
use std::process::Stdio;

use bytes::Bytes;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;

use super::pdf_child::{Bookmark, Pdf};
use super::{ExtractError, Extracted, Format, HeadingPath, Section, text};
use crate::config::DocumentsConfig;

/// Readers allow a little junk before the header. A text that only mentions `%PDF-` has no objects.
pub fn has_header(content: &[u8]) -> bool {
    let head = &content[..content.len().min(1024)];
    head.starts_with(b"%PDF-")
        || (memchr::memmem::find(head, b"%PDF-").is_some() && memchr::memmem::find(content, b"endobj").is_some())
}

pub async fn read_in_child(content: Bytes, limits: &DocumentsConfig) -> Result<Pdf, ExtractError> {
    let internal = |error: std::io::Error| ExtractError::Internal(error.to_string());
    let patience = limits.extraction_seconds.get();
    let mut child = Command::new(own_program().map_err(internal)?)
        .arg("extract-pdf")
        .args(
            [limits.max_pages.into(), limits.max_text_bytes, limits.extraction_memory_bytes, patience.as_secs()]
                .map(|limit: u64| limit.to_string()),
        )
        // The environment holds the server's keys.
        .env_clear()
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .kill_on_drop(true)
        .spawn()
        .map_err(internal)?;
    let stdin = child.stdin.take();
    let exchange = async {
        if let Some(mut stdin) = stdin {
            // A child that dies early closes the pipe; its missing answer says so below.
            let _ = stdin.write_all(&content).await;
        }
        child.wait_with_output().await
    };
    let too_slow =
        |_| ExtractError::OverLimit(format!("reading the PDF took more than {} seconds", patience.as_secs()));
    let output = tokio::time::timeout(patience, exchange).await.map_err(too_slow)?.map_err(internal)?;
    serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| Err(ExtractError::Corrupt("it crashed the parser or took too much memory".into())))
}

/// On Linux this still works after an upgrade has replaced the file.
fn own_program() -> std::io::Result<PathBuf> {
    if cfg!(target_os = "linux") { Ok("/proc/self/exe".into()) } else { std::env::current_exe() }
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
    if !text.contains(char::is_alphanumeric) {
        return Err(ExtractError::NoTextLayer);
    }
    let doubtful: Vec<_> = pdf.doubtful_pages.iter().take(20).map(u32::to_string).collect();
    let warning =
        (!doubtful.is_empty()).then(|| format!("text may be missing from damaged pages: {}", doubtful.join(", ")));
    Ok(Extracted { warning, format: Format::Pdf, pages: u32::try_from(pdf.pages.len()).ok(), text, sections })
}

/// Spacing in extracted text is an accident of the layout, and so is a word or a sentence broken at a line's end.
fn tidy(page: &str) -> String {
    let (mut tidied, mut after_blank) = (String::with_capacity(page.len()), false);
    for line in text::clean(page).lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")) {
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

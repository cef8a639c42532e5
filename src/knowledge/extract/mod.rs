//! From a file's bytes to clean text, in sections that know their page and heading.

mod markdown;
mod pdf;
pub mod pdf_child;
mod pdf_repair;
mod text;

use axum::http::StatusCode;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::config::DocumentsConfig;
use crate::error::ApiError;
use crate::store::text_column;

/// Formats that are recognised only to be refused by name.
const OTHER_FORMATS: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "a zip archive or an Office file"),
    (b"\xD0\xCF\x11\xE0", "an Office file"),
    (b"\x89PNG", "an image"),
    (b"\xFF\xD8\xFF", "an image"),
    (b"\x1F\x8B", "a compressed file"),
    (b"{\\rtf", "an RTF file"),
];

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, strum::IntoStaticStr, strum::EnumString)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Format {
    Text,
    Markdown,
    Pdf,
}
text_column!(Format);

pub struct Extracted {
    pub format: Format,
    pub pages: Option<u32>,
    /// All of the text, as a reader would want it back.
    pub text: String,
    pub sections: Vec<Section>,
    /// Why some text may be missing.
    pub warning: Option<String>,
}

pub struct Section {
    pub page: Option<u32>,
    pub heading: Option<String>,
    pub range: std::ops::Range<usize>,
}

#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
pub enum ExtractError {
    #[error("the file is empty: it holds no text")]
    Empty,
    #[error("the file is {0}; only text, Markdown and PDF can be read")]
    Unsupported(String),
    #[error("the PDF is corrupt and cannot be read: {0}")]
    Corrupt(String),
    #[error("the PDF is encrypted with a password; save a copy without one")]
    Encrypted,
    #[error("the PDF holds no text; if it is scanned, run OCR on it first")]
    NoTextLayer,
    #[error("the file is over a limit: {0}")]
    OverLimit(String),
    #[error("cannot run the extraction: {0}")]
    Internal(String),
}

impl From<ExtractError> for ApiError {
    fn from(error: ExtractError) -> Self {
        use ExtractError::*;
        let unreadable = |code| Self::new(StatusCode::UNPROCESSABLE_ENTITY, code, &error);
        match error {
            Empty | NoTextLayer => unreadable("empty_file"),
            Corrupt(_) => unreadable("corrupt_file"),
            Encrypted => unreadable("encrypted_file"),
            Unsupported(_) => Self::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_file", error),
            OverLimit(_) => Self::new(StatusCode::PAYLOAD_TOO_LARGE, "file_too_large", error),
            Internal(_) => Self::internal(error),
        }
    }
}

pub struct Extractor {
    limits: DocumentsConfig,
    slots: Semaphore,
}

impl Extractor {
    pub fn new(limits: DocumentsConfig) -> Self {
        Self { limits, slots: Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)) }
    }

    pub fn check_size(&self, bytes: u64) -> Result<(), ExtractError> {
        match self.limits.max_file_bytes {
            limit if bytes > limit => Err(ExtractError::OverLimit(format!("it is larger than {limit} bytes"))),
            _ => Ok(()),
        }
    }

    /// The content decides the format. The name only tells Markdown from text, which look alike.
    pub async fn extract(&self, name: &str, content: Bytes) -> Result<Extracted, ExtractError> {
        self.check_size(content.len() as u64)?;

        let name = name.to_lowercase();
        let read: Box<dyn FnOnce() -> Result<Extracted, ExtractError> + Send> = if pdf::has_header(&content) {
            let _slot = self.slots.acquire().await;
            let pdf = pdf::read_in_child(content, &self.limits).await?;
            Box::new(move || pdf::assemble(pdf))
        } else if let Some((_, format)) = OTHER_FORMATS.iter().find(|(magic, _)| content.starts_with(magic)) {
            return Err(ExtractError::Unsupported((*format).to_owned()));
        } else if content.len() as u64 > self.limits.max_text_bytes {
            return Err(too_much_text(self.limits.max_text_bytes));
        } else {
            Box::new(move || read_text(&name, &content))
        };
        tokio::task::spawn_blocking(read).await.map_err(|error| ExtractError::Internal(error.to_string()))?
    }
}

fn too_much_text(limit: u64) -> ExtractError {
    ExtractError::OverLimit(format!("it holds more than {limit} bytes of text"))
}

fn read_text(name: &str, content: &[u8]) -> Result<Extracted, ExtractError> {
    // A download that went wrong: an error page, or nothing, saved under the PDF's name.
    if name.ends_with(".pdf") && !content.is_empty() {
        return Err(ExtractError::Corrupt("it does not start as a PDF does".into()));
    }
    let (decoded, warning) =
        text::decode(content).ok_or_else(|| ExtractError::Unsupported("binary data of an unknown kind".into()))?;
    let text = text::clean(&decoded);
    if text.is_empty() {
        return Err(ExtractError::Empty);
    }
    let is_markdown = name.ends_with(".md")
        || name.ends_with(".markdown")
        || text.lines().any(|line| line.starts_with("# ") || line.starts_with("## "));
    let (format, sections) = match is_markdown {
        true => (Format::Markdown, markdown::sections(&text)),
        false => (Format::Text, vec![Section { page: None, heading: None, range: 0..text.len() }]),
    };
    Ok(Extracted { format, pages: None, text, sections, warning })
}

/// The headings that lead to a place in a document, as `Benefits > Holidays`.
#[derive(Default)]
struct HeadingPath(Vec<(usize, String)>);

impl HeadingPath {
    const LONGEST_HEADING: usize = 200;

    fn enter(&mut self, level: usize, title: &str) {
        self.0.retain(|(outer, _)| *outer < level);
        let title = title.split_whitespace().collect::<Vec<_>>().join(" ");
        if !title.is_empty() {
            self.0.push((level, title[..title.floor_char_boundary(Self::LONGEST_HEADING)].to_owned()));
        }
    }

    fn current(&self) -> Option<String> {
        (!self.0.is_empty()).then(|| self.0.iter().map(|(_, title)| title.as_str()).collect::<Vec<_>>().join(" > "))
    }
}

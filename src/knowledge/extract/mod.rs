//! From a file's bytes to clean text, in sections that know their page and heading.

mod cells;
pub mod child;
mod delimited;
mod draft;
mod email;
mod format;
mod html;
mod json;
mod markdown;
mod office;
pub mod ofx;
mod pdf;
mod table;
mod text;

use std::ops::Range;

use axum::http::StatusCode;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

pub use cells::{Cell, Line, Sheet};
pub use format::{EXTENSIONS, Format};
pub use text::decode;

use crate::config::DocumentsConfig;
use crate::error::ApiError;
use child::{Job, Limits, Parsed};
use draft::Draft;

#[derive(Serialize, Deserialize)]
pub struct Extracted {
    pub format: Format,
    pub pages: Option<u32>,
    /// All of the text, as a reader would want it back.
    pub text: String,
    pub sections: Vec<Section>,
    /// Why some text may be missing or misread.
    pub warnings: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Section {
    pub page: Option<u32>,
    pub heading: Option<String>,
    pub range: Range<usize>,
}

#[derive(Debug, Serialize, Deserialize, thiserror::Error)]
pub enum ExtractError {
    #[error("the file is empty: it holds no text")]
    Empty,
    #[error("the file is {0}, which cannot be read; save it as PDF, DOCX, XLSX or text")]
    Unsupported(String),
    #[error("the file is not a table; save it as CSV or XLSX")]
    NotATable,
    #[error("the file is corrupt and cannot be read: {0}")]
    Corrupt(String),
    #[error("the file is encrypted with a password; save a copy without one")]
    Encrypted,
    #[error("the PDF is scanned, and {0}")]
    Scanned(String),
    #[error("the file is over a limit: {0}")]
    OverLimit(String),
    #[error("cannot run the extraction: {0}")]
    Internal(String),
}

impl ExtractError {
    fn corrupt(cause: impl ToString) -> Self {
        Self::Corrupt(cause.to_string())
    }

    fn internal(cause: impl ToString) -> Self {
        Self::Internal(cause.to_string())
    }
}

impl From<ExtractError> for ApiError {
    fn from(error: ExtractError) -> Self {
        use ExtractError::*;
        let unreadable = |code| Self::new(StatusCode::UNPROCESSABLE_ENTITY, code, &error);
        match error {
            Empty => unreadable("empty_file"),
            Scanned(_) => unreadable("scanned_file"),
            Corrupt(_) => unreadable("corrupt_file"),
            Encrypted => unreadable("encrypted_file"),
            Unsupported(_) | NotATable => Self::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, "unsupported_file", error),
            OverLimit(_) => Self::new(StatusCode::PAYLOAD_TOO_LARGE, "file_too_large", error),
            Internal(_) => Self::internal(error),
        }
    }
}

pub struct Extractor {
    config: DocumentsConfig,
    slots: Semaphore,
    /// Apart, so that a long scan does not hold up other files.
    ocr_slot: Semaphore,
}

impl Extractor {
    pub fn new(config: DocumentsConfig) -> Self {
        Self {
            config,
            slots: Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)),
            ocr_slot: Semaphore::new(1),
        }
    }

    pub fn check_size(&self, bytes: u64) -> Result<(), ExtractError> {
        match self.config.max_file_bytes {
            limit if bytes > limit => Err(ExtractError::OverLimit(format!("it is larger than {limit} bytes"))),
            _ => Ok(()),
        }
    }

    /// Plain text needs no parser. Everything else is read in a child process.
    pub async fn extract(&self, name: &str, content: Bytes) -> Result<Extracted, ExtractError> {
        self.check_size(content.len() as u64)?;
        let (format, limits) = (Format::of(name, &content)?, Limits::from(&self.config));
        if matches!(format, Format::Text | Format::Markdown) {
            return crate::tasks::giving_way(move || read(format, &content, &limits))
                .await
                .map_err(ExtractError::internal)?;
        }
        let slot = self.slots.acquire().await;
        let parsed = child::run(Job::Text(format), &content, &limits).await?;
        drop(slot);
        match parsed {
            Parsed::Document(extracted) => Ok(extracted),
            Parsed::Sheets(_) => Err(ExtractError::internal("the child did another job")),
            Parsed::Pdf(mut pdf) => {
                pdf::ocr::read_scanned_pages(&mut pdf, &content, &self.config, &self.ocr_slot).await?;
                crate::tasks::giving_way(move || pdf::assemble(pdf)).await.map_err(ExtractError::internal)?
            }
        }
    }

    /// The cells of a spreadsheet, or of a CSV file as its one sheet.
    pub async fn sheets(&self, name: &str, content: Bytes, most_rows: usize) -> Result<Vec<Sheet>, ExtractError> {
        self.check_size(content.len() as u64)?;
        match Format::of(name, &content)? {
            Format::Docx => {
                let _slot = self.slots.acquire().await;
                match child::run(Job::Cells { most_rows }, &content, &Limits::from(&self.config)).await? {
                    Parsed::Sheets(sheets) => Ok(sheets),
                    Parsed::Pdf(_) | Parsed::Document(_) => Err(ExtractError::internal("the child did another job")),
                }
            }
            Format::Pdf | Format::Html | Format::Ofx | Format::Email => Err(ExtractError::NotATable),
            _ => {
                let read = move || Ok(vec![delimited::cells(&content, most_rows)?]);
                tokio::task::spawn_blocking(read).await.map_err(ExtractError::internal)?
            }
        }
    }
}

/// Whatever charset the file claims, its bytes decide.
pub fn clean_text(content: &[u8]) -> Result<String, ExtractError> {
    Ok(text::clean(&text::decode(content).ok_or_else(format::unknown_binary)?.0))
}

/// Blocks, and trusts the parsers.
fn read(format: Format, content: &[u8], limits: &Limits) -> Result<Extracted, ExtractError> {
    let mut draft = Draft::new(limits.text_bytes);
    let format = match format {
        Format::Pdf => return pdf::assemble(pdf::parse(content, limits)?),
        Format::Email => email::read(content, limits, &mut draft).map(|()| format)?,
        Format::Docx | Format::Pptx | Format::Odt | Format::Spreadsheet => office::read(content, limits, &mut draft)?,
        Format::Text | Format::Markdown | Format::Html | Format::Csv | Format::Json | Format::Ofx => {
            if matches!(format, Format::Text | Format::Markdown) {
                draft::check_text_size(content.len(), limits.text_bytes)?;
            }
            let (decoded, warning) = text::decode(content).ok_or_else(format::unknown_binary)?;
            draft.warnings.extend(warning);
            read_text(format, text::clean(&decoded), &mut draft)?
        }
    };
    draft.finish(format)
}

/// Returns the format that the text turned out to have.
fn read_text(format: Format, text: String, draft: &mut Draft) -> Result<Format, ExtractError> {
    match format {
        Format::Html => html::read(&text, draft),
        Format::Ofx => ofx::read(&text, draft),
        Format::Csv if delimited::read(&text, draft)? => {}
        Format::Json if json::read(&text, draft) => {}
        _ if format == Format::Markdown
            || text.lines().any(|line| line.starts_with("# ") || line.starts_with("## ")) =>
        {
            draft.adopt(markdown::sections(&text), &text);
            return Ok(Format::Markdown);
        }
        _ => {
            draft.adopt(vec![Section { page: None, heading: None, range: 0..text.len() }], &text);
            return Ok(Format::Text);
        }
    }
    Ok(format)
}

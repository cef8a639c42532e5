//! What a file is. Its content decides; its name only settles what content cannot, such as a table of two rows.

use memchr::memmem;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{ExtractError, delimited, text};
use crate::store::text_column;

/// What a folder is searched for.
pub const EXTENSIONS: [&str; 19] = [
    "txt", "md", "markdown", "pdf", "docx", "pptx", "odt", "xlsx", "xlsm", "xls", "ods", "html", "htm", "csv", "tsv",
    "json", "jsonl", "eml", "ofx",
];

const SAMPLE_BYTES: usize = 64 * 1024;
/// Recognised only to be refused by name.
const OTHER_FORMATS: [(&[u8], &str); 5] = [
    (b"\x89PNG", "an image"),
    (b"\xFF\xD8\xFF", "an image"),
    (b"GIF8", "an image"),
    (b"\x1F\x8B", "a compressed file"),
    (b"{\\rtf", "an RTF file"),
];

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::IntoStaticStr, strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Format {
    Text,
    Markdown,
    Pdf,
    Docx,
    Pptx,
    Odt,
    Spreadsheet,
    Html,
    Csv,
    Json,
    Email,
    Ofx,
}
text_column!(Format);

impl Format {
    /// Looks at the start of the file only. Any Office container is `Docx` until it is opened.
    pub fn of(name: &str, content: &[u8]) -> Result<Self, ExtractError> {
        let extension = name.rsplit_once('.').map(|(_, extension)| extension.to_lowercase()).unwrap_or_default();
        if content.starts_with(b"PK\x03\x04") || content.starts_with(b"\xD0\xCF\x11\xE0") {
            return Ok(Self::Docx);
        }
        // Readers allow a little junk before the header. A text that only mentions `%PDF-` has no objects.
        if content.starts_with(b"%PDF-")
            || (memmem::find(&content[..content.len().min(1024)], b"%PDF-").is_some()
                && memmem::find(content, b"endobj").is_some())
        {
            return Ok(Self::Pdf);
        }
        if let Some((_, other)) = OTHER_FORMATS.iter().find(|(magic, _)| content.starts_with(magic)) {
            return Err(ExtractError::Unsupported((*other).to_owned()));
        }
        let (sample, _) = text::decode(&content[..content.len().min(SAMPLE_BYTES)]).ok_or_else(unknown_binary)?;
        let format = Self::of_text(&text::clean(&sample), &extension);
        // A download that went wrong: an error page, saved under the document's name.
        if format == Self::Html && ["pdf", "docx", "pptx", "odt"].contains(&extension.as_str()) {
            return Err(ExtractError::Corrupt(format!("it is a web page under a .{extension} name")));
        }
        Ok(format)
    }

    fn of_text(sample: &str, extension: &str) -> Self {
        let start = sample.trim_start();
        let head = start[..start.floor_char_boundary(2048)].to_ascii_lowercase();
        let has_tag = |tags: &[&str]| head.starts_with('<') && tags.iter().any(|tag| head.contains(tag));
        let is_markdown = matches!(extension, "md" | "markdown");
        if head.starts_with("ofxheader") || has_tag(&["<ofx>", "<?ofx"]) {
            Self::Ofx
        } else if has_tag(&["<!doctype html", "<html", "<body"])
            || (!is_markdown && has_tag(&["<p>", "<p ", "<div", "<table", "<h1", "<h2", "<ul", "<meta"]))
        {
            Self::Html
        } else if is_email(start) {
            Self::Email
        } else if is_markdown {
            Self::Markdown
        } else if start.starts_with(['{', '[']) {
            Self::Json
        } else if matches!(extension, "html" | "htm") {
            Self::Html
        } else if matches!(extension, "csv" | "tsv") || delimited::looks_like_a_table(sample) {
            Self::Csv
        } else {
            Self::Text
        }
    }
}

pub fn unknown_binary() -> ExtractError {
    ExtractError::Unsupported("binary data of an unknown kind".into())
}

/// A block of headers with a sender, and one that a memo would not have.
fn is_email(text: &str) -> bool {
    let lines = text
        .lines()
        .take_while(|line| !line.is_empty())
        .filter(|line| !line.starts_with([' ', '\t']) && !line.starts_with("From "));
    let names: Option<Vec<String>> = lines
        .map(|line| line.split_once(':').filter(|(name, _)| !name.contains(' ')).map(|(name, _)| name.to_lowercase()))
        .collect();
    let has = |wanted: &[&str]| names.iter().flatten().any(|name| wanted.contains(&name.as_str()));
    has(&["from"])
        && (has(&["mime-version", "message-id", "received", "content-type"])
            || (has(&["subject"]) && text.lines().any(|line| line.starts_with("From:") && line.contains('@'))))
}

//! Search hits and citations, as text.

use serde_json::Value;

use crate::cli::table::cell;
use crate::cli::terminal;

/// Where a passage is: its document, page and heading.
pub fn place(passage: &Value) -> String {
    let page = passage["page"].as_u64().map(|page| format!(", page {page}"));
    let heading = passage["heading"].as_str().map(|heading| format!(": {}", terminal::one_line(heading)));
    format!("{}{}{}", cell(&passage["title"]), page.unwrap_or_default(), heading.unwrap_or_default())
}

/// Says so when the search was by keywords alone.
pub fn pass_on_warning(found: &Value) {
    if let Some(warning) = found["warning"].as_str() {
        terminal::warn(warning);
    }
}

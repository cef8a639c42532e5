//! The texts of prompts/, embedded at build time.

use crate::knowledge::Language;

pub const RAG_SYSTEM: &str = include_str!("../../prompts/rag_system.md");
pub const RAG_PASSAGE: &str = include_str!("../../prompts/rag_passage.md");
pub const RAG_NOTHING_FOUND: &str = include_str!("../../prompts/rag_nothing_found.md");
pub const EXTRACTIVE_QUOTE: &str = include_str!("../../prompts/extractive_quote.md");

pub fn extractive_nothing_found(language: Option<Language>) -> &'static str {
    match language {
        Some(Language::Portuguese) => include_str!("../../prompts/extractive_nothing_found.pt.md"),
        Some(Language::English) | None => include_str!("../../prompts/extractive_nothing_found.en.md"),
    }
}

/// Fills each `{{name}}` in one pass, so a value that holds one stays as it is.
pub fn fill(template: &str, values: &[(&str, &str)]) -> String {
    let mut parts = template.trim_end().split("{{");
    let mut filled = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        match values.iter().find_map(|(name, value)| Some((value, part.strip_prefix(name)?.strip_prefix("}}")?))) {
            Some((value, rest)) => filled.extend([value, rest]),
            None => filled.extend(["{{", part]),
        }
    }
    filled
}

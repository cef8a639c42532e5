//! The texts of prompts/, embedded at build time.

use crate::knowledge::Language;
use crate::store::Timestamp;

pub const RAG_SYSTEM: &str = include_str!("../prompts/rag_system.md");
pub const RAG_PASSAGE: &str = include_str!("../prompts/rag_passage.md");
pub const RAG_NOTHING_FOUND: &str = include_str!("../prompts/rag_nothing_found.md");
pub const EXTRACTIVE_QUOTE: &str = include_str!("../prompts/extractive_quote.md");
pub const REMINDER_PT: &str = include_str!("../prompts/reminder.pt.md");
pub const REMINDER_EN: &str = include_str!("../prompts/reminder.en.md");
pub const REMINDER_DRAFT: &str = include_str!("../prompts/reminder_draft.md");
pub const BILL_CLASS: &str = include_str!("../prompts/bill_class.md");
pub const EQUIPMENT_TERM: &str = include_str!("../prompts/equipment_term.md");
pub const CONVERSATION_SUMMARY: &str = include_str!("../prompts/conversation_summary.md");
pub const CONVERSATION_RECAP: &str = include_str!("../prompts/conversation_recap.md");
pub const MAIL_INVITATION: &str = include_str!("../prompts/mail_invitation.md");
pub const MAIL_RESET: &str = include_str!("../prompts/mail_reset.md");
pub const MAIL_SIGN_UP: &str = include_str!("../prompts/mail_sign_up.md");
pub const MAIL_EMBEDDINGS: &str = include_str!("../prompts/mail_embeddings.md");

pub fn agent_system() -> String {
    fill(include_str!("../prompts/agent_system.md"), &[("today", &Timestamp::now().date().to_string())])
}

pub fn extractive_nothing_found(language: Option<Language>) -> &'static str {
    match language {
        Some(Language::Portuguese) => include_str!("../prompts/extractive_nothing_found.pt.md"),
        Some(Language::English) | None => include_str!("../prompts/extractive_nothing_found.en.md"),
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

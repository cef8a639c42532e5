//! Finds personal data in text, replaces it, and puts it back. No I/O, and no knowledge of tenants or providers.

mod detect;
mod json;
mod placeholders;
mod redact;
mod restore;

pub use detect::detect;
pub use json::{Masked, mask};
pub use placeholders::Placeholders;
pub use redact::{redact, redact_excerpt, redact_json};
pub use restore::{Restorer, Syntax};

/// The name of each kind is its label in placeholders and in the API.
#[derive(
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    serde::Serialize,
    strum::IntoStaticStr,
    strum::VariantArray,
)]
#[serde(into = "&'static str")]
#[strum(serialize_all = "SCREAMING_SNAKE_CASE")]
pub enum Kind {
    Email,
    Phone,
    Cpf,
    Cnpj,
    Card,
}

impl Kind {
    pub fn label(self) -> &'static str {
        self.into()
    }
}

/// Byte offsets into the text that was scanned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Span {
    pub start: usize,
    pub end: usize,
    pub kind: Kind,
}

//! Finds personal data in text, replaces it, and puts it back. No I/O, and no knowledge of tenants or providers.

mod detect;
mod json;
mod known;
mod mentions;
mod placeholders;
mod policy;
mod redact;
mod restore;
mod screen;
mod text;

use std::ops::Range;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use detect::checksum;
pub use json::{Masked, Masker, Refusal, for_each_text, is_keyword};
pub use known::Known;
pub use mentions::{ERASED, Mentions};
pub use placeholders::Placeholders;
pub use policy::{Action, Policy};
pub use redact::{Excerpt, Redacted, redact, redact_amounts, redact_excerpt, redact_json};
pub use restore::{Restorer, Syntax};
pub use screen::{Finding, Screen};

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
    Serialize,
    Deserialize,
    JsonSchema,
    strum::IntoStaticStr,
    strum::VariantArray,
)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
#[strum(serialize_all = "SCREAMING_SNAKE_CASE")]
pub enum Kind {
    Email,
    Phone,
    Cpf,
    Cnpj,
    Card,
    Rg,
    Cnh,
    Pis,
    VoterId,
    Cns,
    Cep,
    PixKey,
    BankAccount,
    Boleto,
    Plate,
    Iban,
    Ssn,
    CodiceFiscale,
    Ip,
    BirthDate,
    Secret,
    Address,
    Name,
    Amount,
    /// A personal field of a record that is of no other kind, such as a staff number.
    PersonalId,
}

impl Kind {
    pub fn label(self) -> &'static str {
        self.into()
    }

    fn at(self, range: Range<usize>) -> Span {
        Span { start: range.start, end: range.end, kind: self }
    }
}

/// Byte offsets into the text that was scanned.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct Span {
    start: usize,
    end: usize,
    kind: Kind,
}

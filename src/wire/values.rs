//! Values that are checked as they are read, in a request or in the configuration.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer, Serialize};

use crate::routing::schema_as;

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "expected one value or a list of them")]
pub enum OneOrMany<T> {
    One(T),
    Many(Vec<T>),
}

impl<T> From<OneOrMany<T>> for Vec<T> {
    fn from(values: OneOrMany<T>) -> Self {
        match values {
            OneOrMany::One(value) => vec![value],
            OneOrMany::Many(values) => values,
        }
    }
}

/// A short name on one line, trimmed and with composed accents.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct Label(String);

impl Label {
    pub const MAX_CHARS: usize = 300;

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for Label {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let text: String =
            unicode_normalization::UnicodeNormalization::nfc(text.trim()).take(Self::MAX_CHARS + 1).collect();
        if text.is_empty() || text.chars().count() > Self::MAX_CHARS || text.contains(char::is_control) {
            return Err(format!("expected one line of 1 to {} characters", Self::MAX_CHARS));
        }
        Ok(Self(text))
    }
}

impl From<Label> for String {
    fn from(label: Label) -> Self {
        label.0
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct ModelName(String);

impl ModelName {
    const MAX_BYTES: usize = 200;

    pub fn known(name: &'static str) -> Self {
        Self(name.to_owned())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl TryFrom<String> for ModelName {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        if !(1..=Self::MAX_BYTES).contains(&name.len()) || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(format!("model must be up to {} printable ASCII characters, with no spaces", Self::MAX_BYTES));
        }
        Ok(Self(name))
    }
}

/// Names of models, where `*` at the end of one matches any rest.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct ModelList(Arc<[ModelName]>);

impl ModelList {
    pub fn allows(&self, name: &str) -> bool {
        self.0.iter().any(|pattern| matches_pattern(pattern.as_str(), name))
    }

    pub fn is_within(&self, other: &Self) -> bool {
        self.0.iter().all(|pattern| other.allows(pattern.as_str()))
    }
}

pub fn matches_pattern(pattern: &str, name: &str) -> bool {
    pattern.strip_suffix('*').map_or(pattern == name, |prefix| name.starts_with(prefix))
}

/// For a PATCH field where `null` clears and absence keeps.
pub fn present<'de, T: Deserialize<'de>, D: Deserializer<'de>>(deserializer: D) -> Result<Option<T>, D::Error> {
    T::deserialize(deserializer).map(Some)
}

schema_as!(Label, {"type": "string", "minLength": 1});
schema_as!(ModelName, {"type": "string", "pattern": "^[!-~]+$", "maxLength": ModelName::MAX_BYTES});

//! What a tenant wants done with each kind of data.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Kind;

/// From the most lenient to the strictest.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Allow,
    /// A placeholder, which is restored in the reply.
    #[default]
    Mask,
    /// The bare label, which is not.
    Redact,
    /// The call is refused.
    Block,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Admission {
    Allow,
    Refuse,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    /// A kind that is not here is masked.
    pub actions: BTreeMap<Kind, Action>,
    pub patterns: Vec<Pattern>,
    /// Values that are never personal, such as the tenant's own switchboard.
    pub allow: Vec<String>,
    pub images: Admission,
    pub audio: Admission,
    pub files: Admission,
    pub name_model: bool,
    pub exempt_local_providers: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Pattern {
    pub label: String,
    pub regex: String,
    #[serde(default)]
    pub action: Action,
}

impl Policy {
    pub fn action(&self, kind: Kind) -> Action {
        self.actions.get(&kind).copied().unwrap_or_default()
    }
}

/// Masks every kind, and lets nothing through that cannot be masked.
impl Default for Policy {
    fn default() -> Self {
        Self {
            actions: BTreeMap::new(),
            patterns: Vec::new(),
            allow: Vec::new(),
            images: Admission::Refuse,
            audio: Admission::Refuse,
            files: Admission::Refuse,
            name_model: false,
            exempt_local_providers: false,
        }
    }
}

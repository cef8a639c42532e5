//! The settings of signing in, conversations and retention.

use std::num::NonZeroU32;

use jsonwebtoken::Algorithm;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Seconds, non_zero};

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SignInConfig {
    pub access_token_seconds: Seconds,
    pub sign_up_plan: Option<String>,
    pub mail: Option<MailServer>,
}

impl Default for SignInConfig {
    fn default() -> Self {
        Self { access_token_seconds: Seconds::new(900), sign_up_plan: None, mail: None }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MailServer {
    pub host: String,
    pub port: Option<u16>,
    #[serde(default)]
    pub security: Security,
    pub username: Option<String>,
    pub from: String,
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Security {
    #[default]
    Starttls,
    Tls,
    None,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct IssuerConfig {
    /// Stands for the next three.
    pub firebase_project: Option<String>,
    pub issuer: Option<String>,
    pub audience: Option<String>,
    pub jwks_url: Option<String>,
    pub tenants: Vec<String>,
    pub algorithms: Option<Vec<Algorithm>>,
    #[serde(default)]
    pub claim_prefix: String,
    #[serde(default)]
    pub trust_emails: bool,
    pub keys_seconds: Option<Seconds>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ConversationsConfig {
    pub context_tokens: NonZeroU32,
    pub unknown_model_tokens: NonZeroU32,
}

impl Default for ConversationsConfig {
    fn default() -> Self {
        Self { context_tokens: non_zero(16_000), unknown_model_tokens: non_zero(8192) }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RetentionConfig {
    pub interval_seconds: Seconds,
}

impl Default for RetentionConfig {
    fn default() -> Self {
        Self { interval_seconds: Seconds::new(3600) }
    }
}

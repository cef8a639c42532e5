//! The settings for reaching providers, and for the vault that holds tenants' keys to them.

use std::num::NonZeroU32;
use std::path::PathBuf;

use schemars::JsonSchema;
use secrecy::SecretString;
use serde::{Deserialize, Serialize};

use super::{Seconds, non_zero};
use crate::wire::ModelName;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct UpstreamConfig {
    pub connect_seconds: Seconds,
    pub idle_seconds: Seconds,
    pub call_seconds: Seconds,
    pub retries: u8,
    pub longest_retry_wait_seconds: Seconds,
    pub breaker_failures: NonZeroU32,
    pub breaker_seconds: Seconds,
    pub allow_private_tenant_urls: bool,
}

impl Default for UpstreamConfig {
    fn default() -> Self {
        Self {
            connect_seconds: Seconds::new(10),
            idle_seconds: Seconds::new(600),
            call_seconds: Seconds::new(3600),
            retries: 2,
            longest_retry_wait_seconds: Seconds::new(5),
            breaker_failures: non_zero(10),
            breaker_seconds: Seconds::new(10),
            allow_private_tenant_urls: false,
        }
    }
}

/// The protocol that a provider speaks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::EnumString)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum ProviderKind {
    Openai,
    Azure,
    Anthropic,
    Gemini,
    Vertex,
}

/// How a provider is reached, as the operator or a tenant wrote it.
#[derive(Debug, Default, Clone, Serialize, Deserialize, JsonSchema)]
pub struct Endpoint {
    pub kind: Option<ProviderKind>,
    pub base_url: Option<String>,
    pub api_version: Option<String>,
    /// Vertex AI's.
    pub location: Option<String>,
    /// Where it processes data, in the words of the tenants' `region`.
    pub region: Option<String>,
}

/// A provider that the operator pays for.
#[derive(Debug, Default, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ProviderConfig {
    pub name: String,
    #[serde(flatten)]
    pub endpoint: Endpoint,
    pub api_key_env: Option<String>,
    pub api_key_file: Option<PathBuf>,
    #[serde(default)]
    pub models: Vec<String>,
    #[serde(default)]
    pub local: bool,
    #[serde(skip)]
    pub api_key: Option<SecretString>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Alias {
    pub deployments: Vec<Deployment>,
    #[serde(default)]
    pub fallbacks: Vec<ModelName>,
    pub timeout_seconds: Option<Seconds>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Deployment {
    pub model: ModelName,
    pub weight: Option<NonZeroU32>,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VaultConfig {
    pub kind: VaultKind,
    pub url: String,
    /// These two are HashiCorp's.
    pub mount: Option<String>,
    pub namespace: Option<String>,
    pub cache_seconds: Option<Seconds>,
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum VaultKind {
    Hashicorp,
    Azure,
}

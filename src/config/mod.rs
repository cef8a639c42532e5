//! Settings: defaults, then the TOML file, then the environment, then flags.
//! config/portaria.example.toml describes each one.

mod environment;
mod file;
mod mistake;
mod people;
mod providers;
mod records;
mod rules;

use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU32;
use std::path::{Path, PathBuf};
use std::time::Duration;

use indexmap::IndexMap;
use secrecy::SecretString;
use serde::Deserialize;

pub use environment::{secret, variable};
pub use mistake::Mistake;
pub use people::{ConversationsConfig, IssuerConfig, MailServer, RetentionConfig, Security, SignInConfig};
pub use providers::{Alias, Endpoint, ProviderConfig, ProviderKind, UpstreamConfig, VaultConfig, VaultKind};
pub use records::{AgentConfig, DeliveriesConfig, PacksConfig};

use crate::wire::ModelName;

const MIB: u64 = 1024 * 1024;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    pub server: ServerConfig,
    pub database: DatabaseConfig,
    pub documents: DocumentsConfig,
    pub embeddings: EmbeddingsConfig,
    pub privacy: PrivacyConfig,
    pub rag: RagConfig,
    pub agent: AgentConfig,
    pub packs: PacksConfig,
    pub deliveries: DeliveriesConfig,
    pub sign_in: SignInConfig,
    pub issuers: Vec<IssuerConfig>,
    pub conversations: ConversationsConfig,
    pub retention: RetentionConfig,
    pub upstream: UpstreamConfig,
    pub providers: Vec<ProviderConfig>,
    pub aliases: IndexMap<String, Alias>,
    pub vault: Option<VaultConfig>,
    pub billing: BillingConfig,
    /// Read by the ledger, like config/prices.toml.
    pub prices: toml::Table,
    pub cluster: ClusterConfig,
    #[serde(skip)]
    pub secrets: Secrets,
}

/// Read from the environment only, so that the file can go into version control.
#[derive(Debug, Default)]
pub struct Secrets {
    pub root_key: Option<SecretString>,
    pub master_key: Option<SecretString>,
    pub database_url: Option<SecretString>,
    pub redis_url: Option<SecretString>,
    pub qdrant_url: Option<SecretString>,
    pub blob_url: Option<SecretString>,
    pub mail_password: Option<SecretString>,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ServerConfig {
    pub listen: SocketAddr,
    pub data_dir: PathBuf,
    pub max_body_bytes: u64,
    pub max_audio_bytes: u64,
    pub shutdown_seconds: Seconds,
    pub tls: Option<TlsConfig>,
    pub public_url: Option<String>,
    pub trusted_proxies: Vec<String>,
}

impl ServerConfig {
    /// `None` for an entry that is neither a network nor an address.
    pub fn proxy_networks(&self) -> impl Iterator<Item = Option<ipnet::IpNet>> {
        let network = |text: &String| text.parse().ok().or(text.parse::<std::net::IpAddr>().ok().map(Into::into));
        self.trusted_proxies.iter().map(network)
    }
}

impl Default for ServerConfig {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 8080).into(),
            data_dir: "portaria-data".into(),
            max_body_bytes: 16 * MIB,
            max_audio_bytes: 25 * MIB,
            shutdown_seconds: Seconds::new(30),
            tls: None,
            public_url: None,
            trusted_proxies: Vec::new(),
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DatabaseConfig {
    pub durability: Durability,
    pub max_connections: NonZeroU32,
}

impl Default for DatabaseConfig {
    fn default() -> Self {
        Self { durability: Durability::PowerLoss, max_connections: non_zero(16) }
    }
}

/// The worst that an acknowledged SQLite commit survives.
#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Durability {
    Crash,
    PowerLoss,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DocumentsConfig {
    pub max_file_bytes: u64,
    pub max_text_bytes: u64,
    pub max_unpacked_bytes: u64,
    pub max_pages: u32,
    pub max_scanned_pages: u32,
    pub extraction_seconds: Seconds,
    pub extraction_memory_bytes: u64,
    pub compact_after_seconds: Seconds,
}

impl Default for DocumentsConfig {
    fn default() -> Self {
        Self {
            max_file_bytes: 100 * MIB,
            max_text_bytes: 32 * MIB,
            max_unpacked_bytes: 1024 * MIB,
            max_pages: 5000,
            max_scanned_pages: 500,
            extraction_seconds: Seconds::new(120),
            extraction_memory_bytes: 2048 * MIB,
            compact_after_seconds: Seconds::new(30),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct EmbeddingsConfig {
    pub enabled: bool,
    pub model: ModelName,
    pub english_model: bool,
}

impl Default for EmbeddingsConfig {
    fn default() -> Self {
        Self { enabled: true, model: ModelName::known("local"), english_model: true }
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PrivacyConfig {
    pub name_model: bool,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RagConfig {
    pub top_k: u32,
    pub context_tokens: u32,
    pub rerank: bool,
}

impl Default for RagConfig {
    fn default() -> Self {
        Self { top_k: 5, context_tokens: 3000, rerank: false }
    }
}

/// PEM files.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BillingConfig {
    pub currency: String,
    pub warn_at_percent: Vec<u8>,
    pub days_until_due: u16,
}

impl Default for BillingConfig {
    fn default() -> Self {
        Self { currency: "USD".into(), warn_at_percent: vec![80, 95, 100], days_until_due: 15 }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClusterConfig {
    pub node_timeout_seconds: Seconds,
    pub qdrant_shards: NonZeroU32,
    pub qdrant_replicas: NonZeroU32,
    pub s3_kms_key: Option<String>,
}

impl Default for ClusterConfig {
    fn default() -> Self {
        Self {
            node_timeout_seconds: Seconds::new(60),
            qdrant_shards: NonZeroU32::MIN,
            qdrant_replicas: NonZeroU32::MIN,
            s3_kms_key: None,
        }
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
pub struct Seconds(NonZeroU32);

impl Seconds {
    const fn new(seconds: u32) -> Self {
        Self(non_zero(seconds))
    }

    pub fn get(self) -> Duration {
        Duration::from_secs(self.0.get().into())
    }
}

/// For a default, which is never zero.
const fn non_zero(number: u32) -> NonZeroU32 {
    NonZeroU32::MIN.saturating_add(number - 1)
}

impl Config {
    pub fn load(path: Option<&Path>) -> Result<Self, Mistake> {
        let mut config = path.map(file::read).transpose()?.unwrap_or_default();
        if let Some(rule) = rules::first_broken(&config) {
            return Err(Mistake::in_file(path, rule));
        }
        environment::read_named_keys(&mut config.providers).map_err(|cause| Mistake::in_file(path, cause))?;
        environment::apply(&mut config)?;
        Ok(config)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_example_file_shows_the_defaults() {
        let example: Config = toml::from_str(include_str!("../../config/portaria.example.toml")).unwrap();
        assert_eq!(format!("{example:?}"), format!("{:?}", Config::default()));
    }
}

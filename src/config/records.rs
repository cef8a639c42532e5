//! The settings of packs, their deliveries and the agent.

use std::num::NonZeroU32;
use std::path::PathBuf;

use serde::Deserialize;

use super::{Seconds, non_zero};

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct PacksConfig {
    pub folder: Option<PathBuf>,
    pub trusted: Vec<String>,
    pub alert_seconds: Seconds,
}

impl Default for PacksConfig {
    fn default() -> Self {
        Self { folder: None, trusted: Vec::new(), alert_seconds: Seconds::new(60) }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct DeliveriesConfig {
    pub attempts: NonZeroU32,
    pub first_retry_seconds: Seconds,
    pub timeout_seconds: Seconds,
}

impl Default for DeliveriesConfig {
    fn default() -> Self {
        Self { attempts: non_zero(12), first_retry_seconds: Seconds::new(5), timeout_seconds: Seconds::new(30) }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AgentConfig {
    pub max_rounds: NonZeroU32,
    pub max_seconds: Seconds,
    pub max_total_tokens: u32,
    pub max_tools: usize,
}

impl Default for AgentConfig {
    fn default() -> Self {
        Self { max_rounds: non_zero(8), max_seconds: Seconds::new(180), max_total_tokens: 200_000, max_tools: 20 }
    }
}

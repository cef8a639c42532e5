//! Which chat models a caller can ask for.

use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexMap;
use serde_json::Value;

use super::{OPENAI, ProviderError, Providers, Upstream, catalog};
use crate::access::{Permit, can};
use crate::ledger::Mode;

pub const LIFETIME: Duration = Duration::from_secs(300);
const PATIENCE: Duration = Duration::from_secs(5);
/// A provider's list does not say which models chat.
const NOT_CHAT: [&str; 9] =
    ["embed", "whisper", "tts", "transcribe", "dall-e", "image", "moderation", "realtime", "sora"];

impl Providers {
    /// Each name as a client must write it, with its provider.
    pub async fn models(&self, permit: &Permit<can::CallModels>) -> Result<IndexMap<String, String>, ProviderError> {
        let own = self.own_upstreams(permit.db()).await?;
        let managed = self.managed.iter().filter(|managed| own.iter().all(|own| own.provider != managed.provider));
        let mut models = IndexMap::new();
        for upstream in own.iter().chain(managed) {
            let provider = &upstream.provider;
            let key = ((upstream.mode == Mode::Byok).then(|| permit.db().tenant()), provider.clone());
            let listed = self.listings.get_or_load(&key, || ask(upstream)).await.unwrap_or_else(|error| {
                tracing::debug!("cannot list the models of {provider}: {error}");
                catalog::listed_models().filter(|_| provider == OPENAI).collect()
            });
            let configured =
                self.patterns.iter().filter(|(owner, pattern)| owner == provider && !pattern.ends_with('*'));
            for model in listed.iter().chain(configured.map(|(_, name)| name)) {
                let name = if self.provider_by_pattern(model) == Some(provider) {
                    model.clone()
                } else {
                    format!("{provider}/{model}")
                };
                models.insert(name, provider.clone());
            }
        }
        Ok(models)
    }
}

async fn ask(upstream: &Upstream) -> Result<Arc<[String]>, ProviderError> {
    let list: Value = serde_json::from_slice(&upstream.models(PATIENCE).await?).unwrap_or_default();
    let models = list["data"].as_array().ok_or_else(|| ProviderError::Garbled("it has no `data` list".into()))?;
    let ids = models.iter().filter_map(|model| model["id"].as_str());
    Ok(ids.filter(|id| !NOT_CHAT.iter().any(|word| id.contains(word))).map(str::to_owned).collect())
}

use anyhow::{Context, Result, bail};
use secrecy::SecretString;

use super::{Config, ProviderConfig, Secrets};

/// Starting anyway would leave an operator believing that these are in use.
const UNSUPPORTED: [&str; 3] = ["PORTARIA_REDIS_URL", "PORTARIA_QDRANT_URL", "PORTARIA_BLOB_URL"];

pub fn apply(config: &mut Config) -> Result<()> {
    if let Some(name) = UNSUPPORTED.into_iter().find(|name| variable(name).is_some()) {
        bail!("{name} is set, but this version keeps rate limits, vectors and files on the node; unset it");
    }
    config.secrets = Secrets {
        root_key: secret("PORTARIA_ROOT_KEY"),
        master_key: secret("PORTARIA_MASTER_KEY"),
        database_url: secret("PORTARIA_DATABASE_URL"),
    };
    for provider in &mut config.providers {
        if let Some(name) = &provider.api_key_env {
            let missing = || format!("provider {} takes its key from {name}, which is not set", provider.name);
            provider.api_key = Some(secret(name).with_context(missing)?);
        }
    }
    let (api_key, base_url) = (secret("OPENAI_API_KEY"), variable("OPENAI_BASE_URL"));
    if let Some(openai) = config.providers.iter_mut().find(|provider| provider.name == "openai") {
        openai.api_key = api_key.or(openai.api_key.take());
        openai.base_url = base_url.unwrap_or_else(|| openai.base_url.clone());
    } else if api_key.is_some() || base_url.is_some() {
        config.providers.push(ProviderConfig {
            name: "openai".into(),
            base_url: base_url.unwrap_or_else(|| super::OPENAI_BASE_URL.into()),
            api_key_env: None,
            models: Vec::new(),
            local: false,
            api_key,
        });
    }
    Ok(())
}

/// An empty variable counts as unset, as compose files and `.env` files leave them.
pub fn variable(name: &str) -> Option<String> {
    Some(std::env::var(name).ok()?.trim().to_owned()).filter(|value| !value.is_empty())
}

fn secret(name: &str) -> Option<SecretString> {
    variable(name).map(SecretString::from)
}

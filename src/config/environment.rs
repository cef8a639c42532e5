use anyhow::{Context, Result};
use secrecy::SecretString;

use super::{Config, ProviderConfig, Secrets};

/// A provider's name, and the variables that its own SDK reads its key and base URL from.
const PROVIDER_VARIABLES: [(&str, &str, &str); 3] = [
    ("openai", "OPENAI_API_KEY", "OPENAI_BASE_URL"),
    ("anthropic", "ANTHROPIC_API_KEY", "ANTHROPIC_BASE_URL"),
    ("gemini", "GEMINI_API_KEY", "GOOGLE_GEMINI_BASE_URL"),
];

pub fn apply(config: &mut Config) -> Result<()> {
    config.secrets = Secrets {
        root_key: secret("PORTARIA_ROOT_KEY"),
        master_key: secret("PORTARIA_MASTER_KEY"),
        database_url: secret("PORTARIA_DATABASE_URL"),
        redis_url: secret("PORTARIA_REDIS_URL"),
        qdrant_url: secret("PORTARIA_QDRANT_URL"),
        blob_url: secret("PORTARIA_BLOB_URL"),
        mail_password: secret("PORTARIA_MAIL_PASSWORD"),
    };
    for provider in &mut config.providers {
        if let Some(name) = &provider.api_key_env {
            let missing = || format!("provider {} takes its key from {name}, which is not set", provider.name);
            provider.api_key = Some(secret(name).with_context(missing)?);
        } else if let Some(path) = &provider.api_key_file {
            let unreadable =
                || format!("provider {} takes its key from {}, which cannot be read", provider.name, path.display());
            provider.api_key = Some(std::fs::read_to_string(path).with_context(unreadable)?.trim().into());
        }
    }
    for (name, key_variable, url_variable) in PROVIDER_VARIABLES {
        let (api_key, base_url) = (secret(key_variable), variable(url_variable));
        if (api_key.is_some() || base_url.is_some()) && config.providers.iter().all(|provider| provider.name != name) {
            config.providers.push(ProviderConfig { name: name.into(), ..ProviderConfig::default() });
        }
        if let Some(provider) = config.providers.iter_mut().find(|provider| provider.name == name) {
            provider.api_key = api_key.or(provider.api_key.take());
            provider.endpoint.base_url = base_url.or(provider.endpoint.base_url.take());
        }
    }
    Ok(())
}

/// An empty variable counts as unset, as compose files and `.env` files leave them.
pub fn variable(name: &str) -> Option<String> {
    Some(std::env::var(name).ok()?.trim().to_owned()).filter(|value| !value.is_empty())
}

pub fn secret(name: &str) -> Option<SecretString> {
    variable(name).map(SecretString::from)
}

use secrecy::{ExposeSecret, SecretString};

use super::{Config, Mistake, ProviderConfig, Secrets};
use crate::egress;

/// A provider's name, and the variables that its own SDK reads its key and base URL from.
const PROVIDER_VARIABLES: [(&str, &str, &str); 3] = [
    ("openai", "OPENAI_API_KEY", "OPENAI_BASE_URL"),
    ("anthropic", "ANTHROPIC_API_KEY", "ANTHROPIC_BASE_URL"),
    ("gemini", "GEMINI_API_KEY", "GOOGLE_GEMINI_BASE_URL"),
];

pub fn apply(config: &mut Config) -> Result<(), Mistake> {
    config.secrets = Secrets {
        root_key: secret("PORTARIA_ROOT_KEY"),
        master_key: secret("PORTARIA_MASTER_KEY"),
        database_url: secret_url("PORTARIA_DATABASE_URL", &["postgres", "postgresql", "sqlite"])?,
        redis_url: secret("PORTARIA_REDIS_URL"),
        qdrant_url: secret_url("PORTARIA_QDRANT_URL", &["http", "https"])?,
        blob_url: secret_url("PORTARIA_BLOB_URL", &["s3", "file"])?,
        mail_password: secret("PORTARIA_MAIL_PASSWORD"),
    };
    for (name, key_variable, url_variable) in PROVIDER_VARIABLES {
        let (api_key, base_url) = (secret(key_variable), variable(url_variable));
        if let Some(Err(cause)) = base_url.as_deref().map(egress::parse_base_url) {
            return Err(Mistake::new(format!("{url_variable} is refused: {cause}")));
        }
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

/// The keys that the file names by a variable or a path. An error does not quote what could be the key itself.
pub fn read_named_keys(providers: &mut [ProviderConfig]) -> Result<(), String> {
    for (index, provider) in providers.iter_mut().enumerate() {
        if let Some(name) = &provider.api_key_env {
            let is_name = name.bytes().all(|byte| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_'));
            let unset = || match is_name {
                true => format!("providers[{index}].api_key_env: {name} is not set"),
                false => format!("providers[{index}].api_key_env: expected the name of a variable that is set"),
            };
            provider.api_key = Some(secret(name).ok_or_else(unset)?);
        } else if let Some(path) = &provider.api_key_file {
            let unreadable = |error| format!("providers[{index}].api_key_file: expected a readable file: {error}");
            provider.api_key = Some(std::fs::read_to_string(path).map_err(unreadable)?.trim().into());
        }
    }
    Ok(())
}

fn secret_url(name: &str, schemes: &[&str]) -> Result<Option<SecretString>, Mistake> {
    let is_known = |url: &str| url.split_once(':').is_some_and(|(scheme, _)| schemes.contains(&scheme));
    match secret(name) {
        Some(url) if !is_known(url.expose_secret()) => {
            Err(Mistake::new(format!("{name} must start with {}://", schemes.join(":// or "))))
        }
        url => Ok(url),
    }
}

/// An empty variable counts as unset, as compose files and `.env` files leave them.
pub fn variable(name: &str) -> Option<String> {
    Some(std::env::var(name).ok()?.trim().to_owned()).filter(|value| !value.is_empty())
}

pub fn secret(name: &str) -> Option<SecretString> {
    variable(name).map(SecretString::from)
}

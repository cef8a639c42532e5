//! Model providers: which one serves a model, on whose key, in which protocol, and the call itself.

mod breaker;
mod catalog;
mod endpoint;
mod error;
mod keys;
mod listing;
mod outgoing;
mod own_upstreams;
mod protocol;
mod routing;
mod service_account;
mod sse;
mod tokenizer;
mod upstream;

use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use indexmap::IndexMap;

pub use catalog::ModelFacts;
pub use error::ProviderError;
pub use outgoing::{Outgoing, Recording, Task};
pub use protocol::{Chat, Material, Translator, arguments_of};
pub use routing::Route;
pub use sse::EventSplitter;
pub use tokenizer::Tokenizer;
pub use upstream::{MAX_ANSWER_BYTES, Upstream};

use crate::config::{Alias, Config, UpstreamConfig};
use crate::egress;
use crate::ledger::Mode;
use crate::secrets::Vault;
use crate::store::{Cache, Id, Store};
use breaker::Breakers;
use endpoint::Address;
use own_upstreams::OwnUpstreams;

/// The models that reach these providers with no configuration.
const USUAL_PATTERNS: [(&str, &[&str]); 3] = [
    ("openai", &["text-embedding-*", "gpt-*", "chatgpt-*", "o1*", "o3*", "o4*", "ft:gpt-*", "whisper-*", "tts-*"]),
    ("anthropic", &["claude-*"]),
    ("gemini", &["gemini-*"]),
];

pub struct Providers {
    pub config: UpstreamConfig,
    pub vault: Vault,
    operator_client: reqwest::Client,
    guarded_client: reqwest::Client,
    managed: Vec<Arc<Upstream>>,
    /// A provider's name and the models that reach it without that name in front.
    patterns: Vec<(String, String)>,
    aliases: IndexMap<String, Alias>,
    own: OwnUpstreams,
    breakers: Breakers,
    /// By the id of an upstream.
    listings: Cache<Id, Arc<[String]>>,
}

impl Providers {
    pub fn new(store: &Store, config: &Config) -> anyhow::Result<Self> {
        let operator_client = egress::builder(&config.upstream).build().context("cannot set up TLS")?;
        let (mut managed, mut patterns) = (Vec::<Arc<Upstream>>::new(), Vec::new());
        for provider in &config.providers {
            let name = &provider.name;
            ensure!(
                is_provider_name(name),
                "provider name {name:?} must be lower-case letters, digits, `-` or `_`, and not `portaria`"
            );
            ensure!(managed.iter().all(|other| other.provider != *name), "provider {name} is configured twice");
            let wrong = |cause| anyhow!("provider {name} is wrong: {cause}");
            let address = Address::of(name, &provider.endpoint, None).map_err(wrong)?;
            let mut upstream = Upstream::new(
                name,
                Mode::Managed,
                address,
                provider.api_key.clone(),
                operator_client.clone(),
                &config.upstream,
            )
            .map_err(wrong)?;
            upstream.is_local = provider.local;
            managed.push(Arc::new(upstream));
            patterns.extend(provider.models.iter().map(|pattern| (name.clone(), pattern.clone())));
        }
        for (provider, usual) in USUAL_PATTERNS {
            patterns.extend(usual.iter().map(|&pattern| (provider.to_owned(), pattern.to_owned())));
        }
        let providers = Self {
            config: config.upstream.clone(),
            vault: Vault::new(config, operator_client.clone())?,
            guarded_client: egress::guarded(&config.upstream)?,
            operator_client,
            managed,
            patterns,
            aliases: config.aliases.clone(),
            own: OwnUpstreams::new(store, config),
            breakers: Breakers::new(&config.upstream),
            listings: Cache::new(listing::LIFETIME),
        };
        providers.check_aliases()?;
        Ok(providers)
    }

    /// Refuses while the route's breaker is open.
    pub fn let_through(&self, route: &Route) -> Result<(), ProviderError> {
        self.breakers.let_through(route)
    }

    /// One try. Dropping the future or the response ends the call.
    pub async fn attempt(&self, route: &Route, outgoing: Outgoing) -> Result<reqwest::Response, ProviderError> {
        let sending = route.upstream.send(outgoing);
        let outcome = match route.timeout {
            Some(patience) => tokio::time::timeout(patience, sending).await.unwrap_or(Err(ProviderError::TimedOut)),
            None => sending.await,
        };
        self.breakers.note(route, outcome.as_ref().is_err_and(ProviderError::suggests_outage));
        outcome
    }

    fn managed(&self, provider: &str) -> Option<&Arc<Upstream>> {
        self.managed.iter().find(|upstream| upstream.provider == provider)
    }
}

fn is_provider_name(name: &str) -> bool {
    (1..=40).contains(&name.len())
        && name.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-' | b'_'))
        && name != crate::ledger::OWN_PROVIDER
}

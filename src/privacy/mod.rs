//! Privacy as a tenant sees it: its policy, its people, and the mask step of the pipeline.

mod name_model;
mod policy;
mod routes;

use std::collections::BTreeMap;
use std::sync::Arc;

use axum::http::StatusCode;
use serde_json::{Map, Value};

pub use name_model::NameModel;
pub use policy::default_policy;

use crate::access::{self, Authenticator, Caller};
use crate::audit::Event;
use crate::config::Config;
use crate::error::ApiError;
use crate::inference::LazyModel;
use crate::packs::Catalog;
use crate::pii::{self, Excerpt, Kind, Known, Masked, Masker, Placeholders, Policy, Refusal, Screen};
use crate::records;
use crate::store::{Id, StoreError, TenantDb};
use crate::tasks::Tasks;
use crate::tenants;
use name_model::Recogniser;

const CACHED_SCREENS: usize = 10_000;
/// Masking more than this would hold up the other requests on its thread.
const LARGE_BODY_BYTES: usize = 128 * 1024;

pub struct Privacy {
    authenticator: Arc<Authenticator>,
    catalog: &'static Catalog,
    /// With the tenant's privacy revision that each was built at.
    screens: quick_cache::sync::Cache<Id, (i64, Arc<Screen>)>,
    recogniser: Recogniser,
}

/// The result of the mask step.
pub struct Masking {
    pub body: Masked,
    pub placeholders: Placeholders,
    pub counts: BTreeMap<String, u32>,
    pub seen: Known,
    pub excerpt: Excerpt,
}

#[derive(Debug, thiserror::Error)]
pub enum PrivacyError {
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("{0}")]
    InvalidPolicy(String),
    #[error("this tenant's privacy policy needs the name model, and {0}")]
    NoNameModel(String),
    #[error("the name model reads at most {0} bytes of new text in one request")]
    TooMuchText(usize),
    #[error("the name model failed: {0:#}")]
    NameModel(anyhow::Error),
    #[error("a worker thread failed: {0}")]
    Worker(#[from] tokio::task::JoinError),
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<PrivacyError> for ApiError {
    fn from(error: PrivacyError) -> Self {
        use PrivacyError::*;
        match error {
            Refused(Refusal::Blocked(_)) => Self::new(StatusCode::BAD_REQUEST, "pii_blocked", error),
            Refused(Refusal::Unmaskable(_)) => Self::new(StatusCode::BAD_REQUEST, "attachment_refused", error),
            InvalidPolicy(_) => Self::invalid(error),
            NoNameModel(_) => Self::new(StatusCode::SERVICE_UNAVAILABLE, "name_model_unavailable", error),
            TooMuchText(_) => Self::new(StatusCode::PAYLOAD_TOO_LARGE, "request_too_large", error),
            NameModel(_) | Worker(_) => Self::internal(error),
            Store(cause) => cause.into(),
        }
    }
}

impl Privacy {
    pub fn start(
        authenticator: Arc<Authenticator>,
        catalog: &'static Catalog,
        config: &Config,
        tasks: &Tasks,
    ) -> Arc<Self> {
        let recogniser = Recogniser::new(LazyModel::start(config.privacy.name_model, &config.upstream, tasks));
        Arc::new(Self { authenticator, catalog, screens: quick_cache::sync::Cache::new(CACHED_SCREENS), recogniser })
    }

    pub async fn screen(&self, caller: &Caller) -> Result<Arc<Screen>, PrivacyError> {
        let (tenant, revision) = (caller.db().tenant(), caller.privacy_revision());
        if let Some((_, screen)) = self.screens.get(&tenant).filter(|(built_at, _)| *built_at >= revision) {
            return Ok(screen);
        }
        let screen = Box::pin(async { self.build_screen(caller, policy::of_tenant(caller).await?).await }).await?;
        self.screens.insert(tenant, (revision, Arc::clone(&screen)));
        Ok(screen)
    }

    /// `is_local` is the operator's word that the provider runs on their own premises.
    pub async fn mask(
        &self,
        caller: &Caller,
        screen: &Arc<Screen>,
        body: Map<String, Value>,
        excerpt: Excerpt,
        present: &[(Kind, String)],
        is_local: bool,
    ) -> Result<Masking, PrivacyError> {
        let body = match screen.exempt(body, is_local) {
            Ok(body) => {
                return Ok(Masking {
                    body,
                    placeholders: Placeholders::default(),
                    counts: BTreeMap::new(),
                    seen: Known::default(),
                    excerpt,
                });
            }
            Err(body) => body,
        };
        let mut texts = Vec::new();
        pii::for_each_text(&body, &mut |text| texts.push(text));
        let is_large = texts.iter().map(|text| text.len() + 16).sum::<usize>() > LARGE_BODY_BYTES;
        let mut names = self.names_by_model(caller, screen, &texts).await?;
        present.iter().for_each(|(kind, value)| names.add_present(*kind, value));

        let screen = Arc::clone(screen);
        let mask = move || {
            let mut masker = Masker::new(&screen, names);
            masker.excerpt = excerpt;
            let body = masker.mask_body(body)?;
            Ok::<_, Refusal>(Masking {
                body,
                placeholders: masker.take_placeholders(),
                counts: masker.counts,
                seen: masker.seen,
                excerpt: masker.excerpt,
            })
        };
        match if is_large { tokio::task::spawn_blocking(mask).await? } else { mask() } {
            Ok(masking) => Ok(masking),
            Err(refusal) => Err(Box::pin(record_refusal(caller, refusal)).await?.into()),
        }
    }

    /// For a recording that is sent as a file, which nothing can mask.
    pub async fn admit_audio(&self, caller: &Caller, screen: &Screen, is_local: bool) -> Result<(), PrivacyError> {
        match screen.admit_audio(is_local) {
            Ok(()) => Ok(()),
            Err(refusal) => Err(record_refusal(caller, refusal).await?.into()),
        }
    }

    async fn names_by_model(&self, caller: &Caller, screen: &Screen, texts: &[&str]) -> Result<Known, PrivacyError> {
        if screen.policy().name_model {
            Box::pin(self.recogniser.names_in(caller.db(), texts)).await
        } else {
            Ok(Known::default())
        }
    }

    async fn build_screen(&self, caller: &Caller, policy: Policy) -> Result<Arc<Screen>, PrivacyError> {
        let values = people_of(self.catalog, caller.db()).await?;
        let build = move || {
            let mut people = Known::default();
            values.iter().for_each(|(kind, value)| people.add(*kind, value));
            Screen::new(policy, people).map(Arc::new).map_err(PrivacyError::InvalidPolicy)
        };
        tokio::task::spawn_blocking(build).await?
    }
}

/// Each domain that keeps personal fields lists their values here.
pub async fn people_of(catalog: &Catalog, db: &TenantDb) -> Result<records::PersonalValues, StoreError> {
    let mut values = access::personal_values(db).await?;
    values.extend(tenants::personal_values(db).await?);
    values.extend(records::personal_values(catalog, db).await?);
    Ok(values)
}

async fn record_refusal(caller: &Caller, refusal: Refusal) -> Result<Refusal, StoreError> {
    let event = Event::new(caller.actor(), "privacy.refuse", "request", caller.request_id());
    event.with("cause", refusal.to_string()).commit(caller.db()).await?;
    Ok(refusal)
}

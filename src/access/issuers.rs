//! Tokens from an OpenID Connect provider or Firebase, checked against the issuer's published keys.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::{Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::{Map, Value};
use url::{Host, Url};

use super::{AccessError, AccessLevel, Email, Permission};
use crate::config::{Config, IssuerConfig, Seconds};
use crate::egress;
use crate::store::{Id, Timestamp};
use crate::wire::Label;

const FIREBASE_KEYS: &str = "https://www.googleapis.com/service_accounts/v1/jwk/securetoken@system.gserviceaccount.com";
const KEYS_LIFETIME: Duration = Duration::from_secs(600);
/// While the issuer is down, its last keys serve for this long.
const STALE_KEYS_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// Anyone can send a token with an unknown key id.
const BETWEEN_FETCHES: Duration = Duration::from_secs(2);
const PATIENCE: Duration = Duration::from_secs(5);
const CLOCK_SKEW_SECONDS: u64 = 30;

pub struct Issuers {
    issuers: Vec<Issuer>,
    client: Option<reqwest::Client>,
}

struct Issuer {
    name: String,
    audience: String,
    jwks_url: Option<Url>,
    tenants: BTreeSet<Id>,
    algorithms: Vec<Algorithm>,
    config: IssuerConfig,
    keys: Mutex<Option<(Instant, Arc<[Jwk]>)>>,
    last_fetch: tokio::sync::Mutex<Option<Instant>>,
}

/// What a token that has been verified says.
pub struct Claims {
    pub issuer: String,
    pub subject: String,
    pub tenant: Id,
    pub role: Option<Label>,
    pub permissions: Option<BTreeSet<Permission>>,
    pub access_level: Option<AccessLevel>,
    /// Only if the issuer has verified it.
    pub email: Option<Email>,
    pub name: Option<Label>,
    pub issued_at: Timestamp,
    pub expires_at: Timestamp,
}

fn bad(cause: impl Into<String>) -> AccessError {
    AccessError::BadToken(cause.into())
}

impl Issuers {
    pub fn new(config: &Config) -> Result<Self> {
        let issuer =
            |(index, own): (usize, &IssuerConfig)| Issuer::new(own).with_context(|| format!("issuers[{index}]"));
        let issuers: Vec<_> = config.issuers.iter().enumerate().map(issuer).collect::<Result<_>>()?;
        let client = (!issuers.is_empty()).then(|| egress::builder(&config.upstream).timeout(PATIENCE).build());
        Ok(Self { issuers, client: client.transpose()? })
    }

    pub async fn verify(&self, token: &str) -> Result<Claims, AccessError> {
        // Unverified, and used only to choose whose keys to verify it with.
        let (header, said) = jsonwebtoken::dangerous::insecure_decode::<Value>(token)
            .map(|token| (token.header, token.claims))
            .map_err(|_| bad("it is not a signed JWT"))?;
        let audiences = said["aud"].as_array().map_or(std::slice::from_ref(&said["aud"]), Vec::as_slice);
        let is_for_another = |issuer: &&Issuer| !audiences.iter().any(|named| *named == issuer.audience);
        let issuer = self.issuers.iter().filter(|issuer| said["iss"] == issuer.name).min_by_key(is_for_another);
        let (issuer, client) =
            issuer.zip(self.client.as_ref()).ok_or_else(|| bad("this server does not accept its issuer"))?;
        if !issuer.algorithms.contains(&header.alg) {
            return Err(bad("its algorithm is not one that the issuer may use"));
        }
        let key = issuer.key(client, header.kid.as_deref()).await?;
        if key.common.key_algorithm.is_some_and(|own| own.to_string().parse().ok() != Some(header.alg)) {
            return Err(bad("its key is for another algorithm"));
        }
        let mut rules = Validation::new(header.alg);
        rules.set_issuer(&[&issuer.name]);
        rules.set_audience(&[&issuer.audience]);
        rules.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        (rules.validate_nbf, rules.leeway) = (true, CLOCK_SKEW_SECONDS);
        match DecodingKey::from_jwk(&key).and_then(|key| jsonwebtoken::decode(token, &key, &rules)) {
            Ok(verified) => issuer.claims(verified.claims),
            Err(error) => Err(match error.kind() {
                ErrorKind::ExpiredSignature => AccessError::ExpiredToken,
                ErrorKind::InvalidAudience => bad("it is for another audience"),
                ErrorKind::ImmatureSignature => bad("its time has not come"),
                ErrorKind::MissingRequiredClaim(name) => bad(format!("it lacks the claim {name}")),
                _ => bad("its signature does not verify"),
            }),
        }
    }
}

impl Issuer {
    fn new(config: &IssuerConfig) -> Result<Self> {
        let firebase = config.firebase_project.as_ref();
        let name =
            config.issuer.clone().or(firebase.map(|project| format!("https://securetoken.google.com/{project}")));
        let (name, audience) = name
            .zip(config.audience.as_ref().or(firebase).cloned())
            .context("give issuer and audience, or firebase_project")?;
        let jwks_url = config
            .jwks_url
            .as_deref()
            .or(firebase.map(|_| FIREBASE_KEYS))
            .map(secure_url)
            .transpose()
            .context("jwks_url")?;
        if jwks_url.is_none() {
            secure_url(&name).context("issuer, from which its keys are discovered")?;
        }
        let tenants: BTreeSet<Id> = config
            .tenants
            .iter()
            .map(|id| id.parse())
            .collect::<Result<_, _>>()
            .context("tenants must hold tenants' ids")?;
        ensure!(!tenants.is_empty(), "tenants must name those that it may speak for");
        let algorithms = config.algorithms.clone().unwrap_or(vec![Algorithm::RS256, Algorithm::ES256]);
        let is_symmetric =
            |algorithm: &Algorithm| matches!(algorithm, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512);
        ensure!(!algorithms.iter().any(is_symmetric), "algorithms: a published key cannot be a shared secret");
        Ok(Self {
            name,
            audience,
            jwks_url,
            tenants,
            algorithms,
            config: config.clone(),
            keys: Mutex::default(),
            last_fetch: None.into(),
        })
    }

    async fn key(&self, client: &reqwest::Client, id: Option<&str>) -> Result<Jwk, AccessError> {
        let cached = |lifetime: Duration| {
            let (_, keys) = self.keys.lock().clone().filter(|(at, _)| at.elapsed() < lifetime)?;
            Some(
                keys.iter()
                    .find(|key| id.map_or(keys.len() == 1, |id| key.common.key_id.as_deref() == Some(id)))
                    .cloned(),
            )
        };
        let lifetime = self.config.keys_seconds.map_or(KEYS_LIFETIME, Seconds::get);
        if let Some(Some(key)) = cached(lifetime) {
            return Ok(key);
        }
        let mut last_fetch = self.last_fetch.lock().await;
        if last_fetch.is_none_or(|at| at.elapsed() >= BETWEEN_FETCHES.min(lifetime)) {
            match self.fetch(client).await {
                Ok(keys) => *self.keys.lock() = Some((Instant::now(), keys)),
                Err(error) => tracing::error!("cannot fetch the keys of {}: {error:#}", self.name),
            }
            *last_fetch = Some(Instant::now());
        }
        cached(STALE_KEYS_LIFETIME)
            .ok_or(AccessError::IssuerUnavailable)?
            .ok_or_else(|| bad("its key is not one of the issuer's"))
    }

    async fn fetch(&self, client: &reqwest::Client) -> Result<Arc<[Jwk]>> {
        let get = |url: Url| async move {
            let response = client.get(url).send().await?.error_for_status()?;
            Ok::<Value, anyhow::Error>(serde_json::from_slice(&egress::read_short(response).await)?)
        };
        let url = match &self.jwks_url {
            Some(url) => url.clone(),
            None => {
                let found =
                    get(egress::join(&secure_url(&self.name)?, [".well-known", "openid-configuration"])).await?;
                ensure!(found["issuer"] == self.name, "its discovery document names another issuer");
                secure_url(found["jwks_uri"].as_str().unwrap_or_default()).context("jwks_uri")?
            }
        };
        let set = get(url).await?;
        // One key of a kind that is not known here must not spoil the others.
        let keys = set["keys"]
            .as_array()
            .context("the reply has no keys")?
            .iter()
            .filter_map(|key| Jwk::deserialize(key).ok());
        Ok(keys
            .filter(|key| key.common.public_key_use.as_ref().is_none_or(|to| *to == PublicKeyUse::Signature))
            .collect())
    }

    fn claims(&self, all: Map<String, Value>) -> Result<Claims, AccessError> {
        let standard = |name: &str| all.get(name).unwrap_or(&Value::Null);
        let own = |name: &str| standard(&format!("{}{name}", self.config.claim_prefix));
        let wrong = |name: &'static str| move |error: serde_json::Error| bad(format!("{name}: {error}"));
        let time =
            |name: &str| Timestamp::from_micros(standard(name).as_f64().map_or(0, |seconds| (seconds * 1e6) as i64));
        let only_tenant = self.tenants.first().copied().filter(|_| self.tenants.len() == 1);
        let tenant = Option::<Id>::deserialize(own("tenant_id")).map_err(wrong("tenant_id"))?.or(only_tenant);
        let tenant = tenant.ok_or_else(|| bad("it lacks the claim tenant_id"))?;
        if !self.tenants.contains(&tenant) {
            return Err(bad("its issuer may not speak for that tenant"));
        }
        let names = Option::<Vec<String>>::deserialize(own("permissions")).map_err(wrong("permissions"))?;
        let is_verified = self.config.trust_emails || standard("email_verified") == true;
        Ok(Claims {
            issuer: self.name.clone(),
            subject: standard("sub")
                .as_str()
                .filter(|subject| !subject.is_empty())
                .ok_or_else(|| bad("it lacks the claim sub"))?
                .to_owned(),
            tenant,
            role: Option::deserialize(own("role")).map_err(wrong("role"))?,
            // The issuer's list also holds those of its other applications.
            permissions: names.map(|names| names.into_iter().filter_map(|name| name.try_into().ok()).collect()),
            access_level: Option::deserialize(own("access_level")).map_err(wrong("access_level"))?,
            email: Email::deserialize(standard("email")).ok().filter(|_| is_verified),
            name: Label::deserialize(standard("name")).ok(),
            issued_at: time("iat").unwrap_or(Timestamp::EPOCH).min(Timestamp::now()),
            expires_at: time("exp").ok_or_else(|| bad("its exp is not a time"))?,
        })
    }
}

/// Whoever can change the keys on their way can sign as anyone.
fn secure_url(text: &str) -> Result<Url> {
    let url = Url::parse(text).map_err(|error| anyhow!("it is not a URL ({error})"))?;
    let is_loopback = match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        host => host == Some(Host::Domain("localhost")),
    };
    ensure!(url.scheme() == "https" || is_loopback, "it must use https");
    Ok(url)
}

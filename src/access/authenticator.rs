//! Turns a bearer token into a caller: an API key, a session's access token, or an outside issuer's token.

use std::sync::Arc;
use std::time::Duration;

use axum::http::{HeaderMap, header};
use secrecy::ExposeSecret;

use super::caller::{Credential, Identity};
use super::issuers::Issuers;
use super::keys::ApiKey;
use super::rights::Reach;
use super::users::{self, Grant, User, UserStatus};
use super::{AccessError, BuiltInRoles, Caller, Operator, outside_users, sessions};
use crate::audit::Actor;
use crate::config::Config;
use crate::store::{Cache, Id, Json, Store, StoreError, TenantDb, Timestamp, sha256};
use crate::tenants::{self, Standing, TenantStatus};
use crate::wire::Origin;

const NAMED_USER: &str = "x-portaria-user";
const NAMED_BY_OPEN_WEBUI: &str = "x-openwebui-user-email";
const ROOT_KEY_SETTING: &str = "root_key_hash";

pub struct Authenticator {
    store: Store,
    root_hash: [u8; 32],
    roles: Arc<BuiltInRoles>,
    issuers: Issuers,
    pub(super) access_lifetime: Duration,
    identities: Cache<[u8; 32], Arc<Identity>>,
}

impl Authenticator {
    /// Without a configured root key, the first start makes one and returns it, this once.
    pub async fn open(store: Store, roles: BuiltInRoles, config: &Config) -> anyhow::Result<(Self, Option<ApiKey>)> {
        let (issuers, access_lifetime) = (Issuers::new(config)?, config.sign_in.access_token_seconds.get());
        let (root_hash, made) = match &config.secrets.root_key {
            Some(key) => (sha256(key.expose_secret().as_bytes()), None),
            None => stored_root_key(&store).await?,
        };
        Ok((
            Self { identities: store.cache(), store, root_hash, roles: Arc::new(roles), issuers, access_lifetime },
            made,
        ))
    }

    /// `needs_user` is false where a front end may ask in its own name.
    pub async fn caller(&self, headers: &HeaderMap, needs_user: bool, origin: Origin) -> Result<Caller, AccessError> {
        let token = bearer(headers)?;
        let hash = sha256(token);
        let mut identity = self.identities.get_or_load(&hash, || self.identify(Credential::of(token, hash))).await?;
        identity.check_expiry()?;
        match (identity.reach.acts_for_users, headers.get(NAMED_USER)) {
            (false, None) => {}
            (false, Some(_)) => return Err(AccessError::CannotActForUsers),
            (true, named) => match named.or(headers.get(NAMED_BY_OPEN_WEBUI)) {
                Some(name) => {
                    identity = self.acting_for(&identity, String::from_utf8_lossy(name.as_bytes()).trim()).await?
                }
                None if needs_user => return Err(AccessError::NoUserNamed),
                None => {}
            },
        }
        Ok(Caller { identity, origin, reply_headers: Arc::default() })
    }

    /// The caller as they stand now, for work that outlasts the start of its request.
    pub async fn refresh(&self, caller: &Caller) -> Result<Caller, AccessError> {
        let Some(credential) = &caller.identity.credential else { return Ok(caller.clone()) };
        let mut identity = self.identities.get_or_load(credential.hash(), || self.identify(credential.clone())).await?;
        // A session goes on after the access token that its request began with.
        if identity.session_id.is_none() {
            identity.check_expiry()?;
        }
        if identity.reach.acts_for_users {
            identity = self.acting_for(&identity, &caller.user_id().to_string()).await?;
        }
        Ok(Caller { identity, ..caller.clone() })
    }

    /// Refuses a caller who has lost any right since they were admitted.
    pub async fn check_unchanged(&self, caller: &Caller) -> Result<(), AccessError> {
        self.refresh(caller).await?.rights().cover(caller.rights())
    }

    /// Another user of the caller's tenant, as they stand now.
    pub async fn colleague(&self, caller: &Caller, user: Id) -> Result<Caller, AccessError> {
        let user = users::find(caller.db(), user).await?;
        Ok(Caller {
            identity: Arc::new(self.identity_of(caller.db().clone(), user.id, &user.grant).await?),
            ..caller.clone()
        })
    }

    /// Whether the user and their tenant may come in now.
    pub async fn check_standing(&self, db: &TenantDb, user: &User) -> Result<(), AccessError> {
        self.identity_of(db.clone(), user.id, &user.grant).await.map(drop)
    }

    pub fn operator(&self, headers: &HeaderMap, origin: Origin) -> Result<Operator, AccessError> {
        // Comparing hashes leaks nothing through timing that helps to guess the key.
        if sha256(bearer(headers)?) != self.root_hash {
            return Err(AccessError::NotRootKey);
        }
        Ok(Operator(Actor { ip: origin.ip, ..Actor::SYSTEM }))
    }

    /// The server acting for a user, or for the tenant's first owner if that user is not there or not active.
    pub async fn on_behalf_of(&self, _: &Operator, tenant: Id, user: Option<Id>) -> Result<Caller, AccessError> {
        let db = self.store.tenant(tenant).await?.ok_or(AccessError::NoSuch("tenant"))?;
        let user = match users::find(&db, user.unwrap_or(Id::NONE)).await {
            Ok(user) if user.grant.status == UserStatus::Active => user,
            Ok(_) | Err(AccessError::NoSuch(_)) => users::first_owner(&db).await?,
            Err(other) => return Err(other),
        };
        let identity = Arc::new(self.identity_of(db, user.id, &user.grant).await?);
        Ok(Caller {
            identity,
            origin: Origin { request_id: Id::new(), ip: None, span: None, keeps_prompt_as: None },
            reply_headers: Arc::default(),
        })
    }

    /// Call after any committed change to a key, session, user, role or tenant.
    pub fn forget_identities(&self) {
        self.identities.invalidate();
    }

    async fn identify(&self, credential: Credential) -> Result<Arc<Identity>, AccessError> {
        let identity = match &credential {
            _ if *credential.hash() == self.root_hash => return Err(AccessError::RootKeyOnTenantRoute),
            Credential::Key(hash) => self.by_key(*hash).await?,
            Credential::Session(hash) => self.by_session(*hash).await?,
            Credential::Outside(_, token) => self.by_outside_token(token.expose_secret()).await?,
        };
        Ok(Arc::new(Identity { credential: Some(credential), ..identity }))
    }

    async fn by_key(&self, hash: [u8; 32]) -> Result<Identity, AccessError> {
        let query = self.store.across_tenants().query("SELECT * FROM api_keys WHERE hash = $1").bind(hash);
        let key = query.optional().await?.ok_or(AccessError::UnknownKey)?;
        if key.optional::<Timestamp>("revoked_at")?.is_some() {
            return Err(AccessError::RevokedKey);
        }
        let identity = self.of_user(key.get("tenant_id")?, key.get("user_id")?).await?;
        let Json::<Reach>(reach) = key.get("reach")?;
        Ok(Identity {
            key_id: Some(key.get("id")?),
            expires_at: key.optional("expires_at")?,
            models: key.optional("models")?.map(|Json(models)| models),
            rights: reach.narrow(identity.rights.clone()),
            grantor: reach.acts_for_users.then(|| identity.rights.clone()),
            reach,
            ..identity
        })
    }

    async fn by_session(&self, hash: [u8; 32]) -> Result<Identity, AccessError> {
        let session = sessions::by_access_token(self.store.across_tenants(), hash).await?;
        let expires_at = Some(session.get::<Timestamp>("issued_at")?.after(self.access_lifetime));
        let identity = self.of_user(session.get("tenant_id")?, session.get("user_id")?).await?;
        Ok(Identity { session_id: Some(session.get("id")?), expires_at, ..identity })
    }

    async fn by_outside_token(&self, token: &str) -> Result<Identity, AccessError> {
        let claims = self.issuers.verify(token).await?;
        let unknown = || AccessError::BadToken("its tenant does not exist".into());
        let db = self.store.tenant(claims.tenant).await?.ok_or_else(unknown)?;
        if tenants::standing(&db).await?.ok_or_else(unknown)?.status == TenantStatus::Suspended {
            return Err(AccessError::SuspendedTenant);
        }
        let (user, grant, has_changed) = outside_users::resolve(&db, &self.roles, &claims).await?;
        if has_changed {
            self.forget_identities();
        }
        Ok(Identity { expires_at: Some(claims.expires_at), ..self.identity_of(db, user, &grant).await? })
    }

    /// A front end reaches only the users whose keys its own user could make.
    async fn acting_for(&self, front_end: &Identity, name: &str) -> Result<Arc<Identity>, AccessError> {
        let load = || async {
            let user = users::by_name(&front_end.db, name).await?.ok_or(AccessError::UnknownNamedUser)?;
            let named = self.identity_of(front_end.db.clone(), user.id, &user.grant).await?;
            front_end.grantor.as_ref().ok_or(AccessError::CannotActForUsers)?.cover(&named.rights)?;
            Ok(Arc::new(Identity {
                user_id: user.id,
                rights: front_end.reach.narrow(named.rights),
                ..front_end.clone()
            }))
        };
        // Keyed, so that no bearer token can hash to it. With the key's rights, which may have just been reloaded.
        let key =
            serde_json::json!([front_end.key_id, front_end.grantor, front_end.privacy_revision, name]).to_string();
        self.identities.get_or_load(&front_end.db.cipher().digest("named user", key.as_bytes()), load).await
    }

    async fn of_user(&self, tenant: Id, user: Id) -> Result<Identity, AccessError> {
        let db = self.store.tenant(tenant).await?.ok_or(AccessError::UnknownKey)?;
        let grant = users::find(&db, user).await?.grant;
        self.identity_of(db, user, &grant).await
    }

    async fn identity_of(&self, db: TenantDb, user_id: Id, grant: &Grant) -> Result<Identity, AccessError> {
        let Standing { kind: tenant_type, status, privacy_revision, region } =
            tenants::standing(&db).await?.ok_or(AccessError::UnknownKey)?;
        if status == TenantStatus::Suspended {
            return Err(AccessError::SuspendedTenant);
        }
        if grant.status == UserStatus::Inactive {
            return Err(AccessError::InactiveUser);
        }
        Ok(Identity {
            rights: grant.rights(&db, &self.roles).await?,
            tenant_id: db.tenant(),
            db,
            tenant_type,
            privacy_revision,
            user_id,
            roles: Arc::clone(&self.roles),
            credential: None,
            key_id: None,
            session_id: None,
            expires_at: None,
            models: None,
            reach: Reach::default(),
            grantor: None,
            region,
        })
    }
}

fn bearer(headers: &HeaderMap) -> Result<&[u8], AccessError> {
    let value = headers.get(header::AUTHORIZATION).and_then(|value| value.as_bytes().split_at_checked("bearer ".len()));
    match value {
        Some((scheme, key)) if scheme.eq_ignore_ascii_case(b"bearer ") => Ok(key.trim_ascii()),
        // Anthropic's older clients send it this way.
        _ => headers.get("x-api-key").map(|key| key.as_bytes().trim_ascii()).ok_or(AccessError::MissingKey),
    }
}

async fn stored_root_key(store: &Store) -> Result<([u8; 32], Option<ApiKey>), StoreError> {
    let key = ApiKey::generate(ApiKey::ROOT_PREFIX)?;
    let mut tx = store.across_tenants().begin().await?;
    let first = tx.claim_setting(ROOT_KEY_SETTING, &hex::encode(key.hash())).await?;
    tx.commit().await?;
    if first {
        return Ok((key.hash(), Some(key)));
    }
    let stored = store.setting(ROOT_KEY_SETTING).await?.and_then(|text| hex::decode(text).ok()?.try_into().ok());
    Ok((stored.ok_or_else(|| StoreError::Damaged("the root key's hash".into()))?, None))
}

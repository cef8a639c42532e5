//! Which user an outside token stands for. Its claims decide their rights, and the user's row follows the newest token.

use serde::{Deserialize, Serialize};

use super::issuers::Claims;
use super::users::{self, Grant, User, UserStatus};
use super::{AccessError, AccessLevel, BuiltInRoles, Email, Role};
use crate::audit::{self, Actor, Event};
use crate::store::{Id, Json, Query, StoreError, TenantDb, TenantTx, Timestamp};
use crate::tenants::{self, TenantType};
use crate::wire::Label;

const LINKED: &str = "SELECT u.*, o.issued_at, o.claimed FROM outside_identities o
    JOIN users u ON u.tenant_id = o.tenant_id AND u.id = o.user_id WHERE o.tenant_id = $1 AND o.subject_index = $2";

struct Link {
    user: User,
    /// When the newest token seen was issued.
    newest: Option<Timestamp>,
    claimed: Claimed,
}

/// What the issuer has ever said of a user. When a token stops saying it, it has been taken away.
#[derive(Default, Clone, Copy, Serialize, Deserialize)]
struct Claimed {
    role: bool,
    permissions: bool,
    access_level: bool,
}

impl Link {
    fn has_seen(&self, claims: &Claims) -> bool {
        Some(claims.issued_at) <= self.newest
    }

    fn grant(&self, claims: &Claims) -> Result<Grant, AccessError> {
        let (stored, claimed) = (self.user.grant.clone(), self.claimed);
        if claimed.role && claims.role.is_none() {
            return Err(AccessError::BadToken("it has no role any more".into()));
        }
        let are_the_issuers = claimed.permissions || claims.role.is_some();
        let highest = if claimed.access_level { AccessLevel::Internal } else { AccessLevel::Confidential };
        Ok(Grant {
            role: claims.role.clone().map_or(stored.role, String::from),
            permissions: claims.permissions.clone().unwrap_or(if are_the_issuers {
                [].into()
            } else {
                stored.permissions
            }),
            access_level: claims.access_level.unwrap_or(stored.access_level.min(highest)),
            status: stored.status,
        })
    }
}

/// The user, what this token grants them, and whether their row was changed.
pub async fn resolve(db: &TenantDb, roles: &BuiltInRoles, claims: &Claims) -> Result<(Id, Grant, bool), AccessError> {
    if let Some(role) = claims.role.as_ref().map(|role| role.as_str()).filter(|role| roles.get(role).is_none()) {
        let own = db.query(Role::BY_NAME).bind(role).optional().await?;
        own.ok_or_else(|| AccessError::BadToken("its role is not one of the tenant's".into()))?;
    }
    let subject = db.cipher().digest_parts("subject", &[claims.issuer.as_bytes(), claims.subject.as_bytes()]);
    if let Some(link) = linked(db, db.query(LINKED).bind(subject), claims).await?.filter(|link| link.has_seen(claims)) {
        return Ok((link.user.id, link.grant(claims)?, false));
    }
    let may_add = tenants::standing(db).await?.is_some_and(|tenant| tenant.kind != TenantType::Consumer);
    let (mut tx, mut records) = (db.begin().await?, Vec::new());
    tx.lock_tenant().await?;
    let first = |user| Link { user, newest: None, claimed: Claimed::default() };
    let link = match linked(db, tx.query(LINKED).bind(subject), claims).await? {
        Some(link) if link.has_seen(claims) => return Ok((link.user.id, link.grant(claims)?, false)),
        Some(link) => link,
        None => match by_address(&mut tx, claims).await? {
            Some(user) => first(user),
            None => {
                let user = newcomer(claims, subject).filter(|_| may_add);
                let user = user.ok_or_else(|| {
                    AccessError::BadToken("it names no user of the tenant, and no role for a new one".into())
                })?;
                user.save(&mut tx).await?;
                records.push(Event::new(Actor::SYSTEM, "user.create", "user", user.id).with("after", &user.grant));
                first(user)
            }
        },
    };
    let (grant, Link { mut user, claimed, .. }) = (link.grant(claims)?, link);
    let claimed = Claimed {
        role: claims.role.is_some(),
        permissions: claimed.permissions || claims.permissions.is_some(),
        access_level: claimed.access_level || claims.access_level.is_some(),
    };
    if user.grant.status == UserStatus::Inactive {
        return Err(AccessError::InactiveUser);
    }
    let before = user.grant.clone();
    if grant != before {
        user.grant = grant.clone();
        user.save(&mut tx).await?;
        if users::has_an_owner(&mut tx).await? {
            records.push(
                Event::new(Actor::SYSTEM, "user.update", "user", user.id).with("before", before).with("after", &grant),
            );
        } else {
            user.grant = before;
            user.save(&mut tx).await?;
        }
    }
    let link = "INSERT INTO outside_identities (tenant_id, subject_index, user_id, issued_at, claimed) VALUES ($1, $2, $3, $4, $5)
        ON CONFLICT (tenant_id, subject_index) DO UPDATE SET user_id = $3, issued_at = $4, claimed = $5";
    tx.query(link).bind(subject).bind(user.id).bind(claims.issued_at).bind(Json(claimed)).execute().await?;
    users::note_login(&mut tx, user.id).await?;
    let has_changed = !records.is_empty();
    records.push(
        Event::new(Actor::user(user.id, None), "auth.login", "user", user.id)
            .with("method", "issuer")
            .with("issuer", &claims.issuer),
    );
    audit::commit_all(records, tx).await?;
    Ok((user.id, grant, has_changed))
}

/// Someone who was erased and signs in again afterwards is a newcomer. Their earlier tokens stay dead.
async fn linked(db: &TenantDb, query: Query<'_>, claims: &Claims) -> Result<Option<Link>, StoreError> {
    let Some(row) = query.optional().await? else { return Ok(None) };
    let user = User::read(db, &row)?;
    Ok(user.erased_at.is_none_or(|erased_at| claims.issued_at <= erased_at).then_some(Link {
        user,
        newest: row.optional("issued_at")?,
        claimed: row.get::<Json<_>>("claimed")?.0,
    }))
}

async fn by_address(tx: &mut TenantTx, claims: &Claims) -> Result<Option<User>, StoreError> {
    let Some(index) = claims.email.as_ref().map(|email| users::email_index(tx.db(), email.as_str())) else {
        return Ok(None);
    };
    let row = tx.query("SELECT * FROM users WHERE tenant_id = $1 AND email_index = $2").bind(index).optional().await?;
    row.map(|row| User::read(tx.db(), &row)).transpose()
}

/// Only with a role: at many issuers, anyone can get a token.
fn newcomer(claims: &Claims, subject: [u8; 32]) -> Option<User> {
    let role = claims.role.clone()?.into();
    let stand_in =
        || Email::try_from(Label::try_from(format!("{}@issuer.invalid", hex::encode(&subject[..12]))).ok()?).ok();
    let (permissions, access_level) =
        (claims.permissions.clone().unwrap_or_default(), claims.access_level.unwrap_or(AccessLevel::Internal));
    let grant = Grant { role, permissions, access_level, status: UserStatus::Active };
    Some(User::new(claims.email.clone().or_else(stand_in)?, claims.name.clone(), grant))
}

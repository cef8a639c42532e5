//! A tenant's people.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rights::Rights;
use super::roles::{BuiltInRoles, Role};
use super::{AccessError, AccessLevel, Caller, Permission, Permit, can, sessions};
use crate::pii::{ERASED, Kind};
use crate::routing::schema_as;
use crate::store::{self, Id, Query, Row, StoreError, TenantDb, TenantTx, Timestamp, text_column};
use crate::tenants;
use crate::wire::Label;

pub const BY_ID: &str = "SELECT * FROM users WHERE tenant_id = $1 AND id = $2";
const ACTIVE_OWNER: &str =
    "SELECT * FROM users WHERE tenant_id = $1 AND role = 'owner' AND status = 'active' ORDER BY id LIMIT 1";

#[derive(Serialize, JsonSchema)]
pub struct User {
    pub id: Id,
    pub email: String,
    pub name: String,
    #[serde(flatten)]
    pub grant: Grant,
    pub has_password: bool,
    pub mfa_enabled: bool,
    pub last_login_at: Option<Timestamp>,
    pub erased_at: Option<Timestamp>,
    pub created_at: Timestamp,
}

/// The part of a user that decides what they may do. It holds nothing personal, so it can be audited whole.
#[derive(Clone, PartialEq, Serialize, JsonSchema)]
pub struct Grant {
    pub role: String,
    /// Beyond those of the role.
    pub permissions: BTreeSet<Permission>,
    pub access_level: AccessLevel,
    pub status: UserStatus,
}

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::IntoStaticStr, strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum UserStatus {
    Active,
    Inactive,
}
text_column!(UserStatus);

#[derive(Clone, Serialize, Deserialize)]
#[serde(try_from = "Label")]
pub struct Email(String);

impl Email {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl From<Email> for String {
    fn from(email: Email) -> Self {
        email.0
    }
}

impl TryFrom<Label> for Email {
    type Error = &'static str;

    fn try_from(text: Label) -> Result<Self, Self::Error> {
        match text.as_str().split_once('@') {
            Some((local, domain))
                if !local.is_empty() && !domain.is_empty() && !domain.contains('@') && !text.as_str().contains(' ') =>
            {
                Ok(Self(text.into()))
            }
            _ => Err("expected an e-mail address"),
        }
    }
}

impl Grant {
    pub(super) async fn rights(&self, db: &TenantDb, roles: &BuiltInRoles) -> Result<Rights, AccessError> {
        self.resolve(roles, db.query(Role::BY_NAME)).await
    }

    pub(super) async fn rights_in(&self, tx: &mut TenantTx, roles: &BuiltInRoles) -> Result<Rights, AccessError> {
        self.resolve(roles, tx.query(Role::BY_NAME)).await
    }

    pub(super) async fn check_within(
        &self,
        permit: &Permit<can::ManageUsers>,
        tx: &mut TenantTx,
    ) -> Result<(), AccessError> {
        permit.rights().cover(&self.rights_in(tx, &permit.identity.roles).await?)
    }

    async fn resolve(&self, roles: &BuiltInRoles, role_by_name: Query<'_>) -> Result<Rights, AccessError> {
        let role = match roles.get(&self.role) {
            Some(role) => role,
            None => match role_by_name.bind(self.role.as_str()).optional().await? {
                Some(row) => Role::read(&row)?,
                None => return Err(AccessError::UnknownRole(self.role.clone())),
            },
        };
        Ok(role.rights(self.access_level, &self.permissions))
    }
}

impl User {
    pub fn read(db: &TenantDb, row: &Row) -> Result<Self, StoreError> {
        let id = row.get("id")?;
        let grant = Grant {
            role: row.get("role")?,
            permissions: row.get::<store::Json<_>>("permissions")?.0,
            access_level: row.get("access_level")?,
            status: row.get("status")?,
        };
        let (email, name) = (db.open(row, "sealed_email", id)?, db.open(row, "sealed_name", id)?);
        Ok(Self {
            id,
            email,
            name,
            grant,
            has_password: row.optional::<Vec<u8>>("sealed_password")?.is_some(),
            mfa_enabled: row.get("mfa_enabled")?,
            last_login_at: row.optional("last_login_at")?,
            erased_at: row.optional("erased_at")?,
            created_at: row.get("created_at")?,
        })
    }

    pub(super) fn new(email: Email, name: Option<Label>, grant: Grant) -> Self {
        let name = name.map(String::from).unwrap_or_default();
        Self {
            id: Id::new(),
            email: email.0,
            name,
            grant,
            has_password: false,
            mfa_enabled: false,
            last_login_at: None,
            erased_at: None,
            created_at: Timestamp::now(),
        }
    }

    pub(super) async fn save(&self, tx: &mut TenantTx) -> Result<(), AccessError> {
        let sql = "INSERT INTO users
                (tenant_id, id, email_index, sealed_email, sealed_name, role, permissions, access_level, status, created_at)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
            ON CONFLICT (tenant_id, id) DO UPDATE SET email_index = $3, sealed_email = $4, sealed_name = $5,
                role = $6, permissions = $7, access_level = $8, status = $9";
        tenants::raise_privacy_revision(tx).await?;
        let db = tx.db().clone();
        let query = tx
            .query(sql)
            .bind(self.id)
            .bind(email_index(&db, &self.email))
            .bind(db.seal("sealed_email", self.id, &self.email)?)
            .bind(db.seal("sealed_name", self.id, &self.name)?)
            .bind(self.grant.role.as_str())
            .bind(store::Json(&self.grant.permissions))
            .bind(self.grant.access_level)
            .bind(self.grant.status)
            .bind(self.created_at);
        match query.execute().await {
            Err(error) if error.is_duplicate() => Err(AccessError::Conflict("a user with this e-mail address exists")),
            other => Ok(other.map(drop)?),
        }
    }
}

pub async fn insert_owner(tx: &mut TenantTx, email: Email, name: Option<Label>) -> Result<Id, AccessError> {
    let (role, permissions) = (Rights::OWNER.to_owned(), BTreeSet::new());
    let owner = User::new(
        email,
        name,
        Grant { role, permissions, access_level: AccessLevel::Confidential, status: UserStatus::Active },
    );
    owner.save(tx).await?;
    Ok(owner.id)
}

pub async fn find(db: &TenantDb, id: Id) -> Result<User, AccessError> {
    Ok(User::read(db, &db.query(BY_ID).bind(id).optional().await?.ok_or(AccessError::NoSuch("user"))?)?)
}

/// By their id or their e-mail address.
pub(super) async fn by_name(db: &TenantDb, name: &str) -> Result<Option<User>, StoreError> {
    let query = db.query("SELECT * FROM users WHERE tenant_id = $1 AND (id = $2 OR email_index = $3)");
    query
        .bind(Id::from_client(name))
        .bind(email_index(db, name))
        .optional()
        .await?
        .map(|row| User::read(db, &row))
        .transpose()
}

pub(super) fn email_index(db: &TenantDb, email: &str) -> [u8; 32] {
    db.cipher().digest("email", email.to_lowercase().as_bytes())
}

pub async fn note_login(tx: &mut TenantTx, id: Id) -> Result<(), StoreError> {
    let query = tx.query("UPDATE users SET last_login_at = $3 WHERE tenant_id = $1 AND id = $2");
    query.bind(id).bind(Timestamp::now()).execute().await.map(drop)
}

/// Nobody could grant the top level again if no owner kept it.
pub async fn has_an_owner(tx: &mut TenantTx) -> Result<bool, StoreError> {
    let sql = "SELECT id FROM users WHERE tenant_id = $1 AND role = 'owner' AND status = 'active' AND access_level = $2 LIMIT 1";
    Ok(tx.query(sql).bind(AccessLevel::Confidential).optional().await?.is_some())
}

pub async fn personal_values(db: &TenantDb) -> Result<Vec<(Kind, String)>, StoreError> {
    let mut values = Vec::new();
    for row in db.query("SELECT * FROM users WHERE tenant_id = $1 AND erased_at IS NULL").all().await? {
        let User { name, email, .. } = User::read(db, &row)?;
        values.extend([(Kind::Name, name), (Kind::Email, email)]);
    }
    Ok(values)
}

pub async fn first_owner(db: &TenantDb) -> Result<User, AccessError> {
    Ok(User::read(db, &db.query(ACTIVE_OWNER).optional().await?.ok_or(AccessError::NoSuch("active owner"))?)?)
}

/// A user who holds nothing that the caller does not.
pub async fn manageable(permit: &Permit<can::ManageUsers>, tx: &mut TenantTx, id: Id) -> Result<User, AccessError> {
    let row = tx.query(BY_ID).bind(id).optional().await?.ok_or(AccessError::NoSuch("user"))?;
    let user = User::read(permit.db(), &row)?;
    user.grant.check_within(permit, tx).await?;
    Ok(user)
}

/// One who is also still there to be changed.
pub async fn changeable(permit: &Permit<can::ManageUsers>, tx: &mut TenantTx, id: Id) -> Result<User, AccessError> {
    let user = manageable(permit, tx, id).await?;
    if user.erased_at.is_some() { Err(AccessError::Conflict("the user has been erased")) } else { Ok(user) }
}

/// Whether the caller may export or erase this user. That shows what the user could read, so it needs their clearance.
/// For someone who manages users, it needs all that they hold.
pub async fn check_may_handle(caller: &Caller, user: &User) -> Result<(), AccessError> {
    if user.id == caller.user_id() {
        return caller.check_is_whole();
    }
    caller.permit::<can::ManagePrivacy>()?;
    let mut rights = user.grant.rights(caller.db(), &caller.identity.roles).await?;
    if !rights.permissions.contains(&Permission::ManageUsers) {
        rights.permissions.clear();
    }
    caller.rights().cover(&rights)
}

/// Leaves an inactive user with nothing personal and no way in. Their id stays, as the pseudonym in usage and audit.
pub async fn anonymise(tx: &mut TenantTx, mut user: User) -> Result<(), AccessError> {
    (user.email, user.name) = (format!("{}@erased.invalid", user.id), ERASED.into());
    user.grant =
        Grant { role: "viewer".into(), permissions: BTreeSet::new(), status: UserStatus::Inactive, ..user.grant };
    user.save(tx).await?;
    let statements = [
        "UPDATE users SET sealed_password = NULL, directory_index = NULL, sealed_mfa = NULL, mfa_enabled = FALSE,
            last_login_at = NULL, erased_at = $3 WHERE tenant_id = $1 AND id = $2",
        "UPDATE api_keys SET name = NULL, revoked_at = COALESCE(revoked_at, $3) WHERE tenant_id = $1 AND user_id = $2",
    ];
    for sql in statements {
        tx.query(sql).bind(user.id).bind(Timestamp::now()).execute().await?;
    }
    Ok(sessions::end_all(tx, user.id, None).await?)
}

/// Every way in that came by the old address ends, since nobody has shown that they hold the new one.
pub async fn move_to_address(tx: &mut TenantTx, id: Id, email: String) -> Result<(), AccessError> {
    let row = tx.query(BY_ID).bind(id).one().await?;
    User { email, ..User::read(tx.db(), &row)? }.save(tx).await?;
    let forget = "UPDATE users SET sealed_password = NULL, directory_index = NULL WHERE tenant_id = $1 AND id = $2";
    for sql in [forget, "DELETE FROM outside_identities WHERE tenant_id = $1 AND user_id = $2"] {
        tx.query(sql).bind(id).execute().await?;
    }
    Ok(sessions::end_all(tx, id, None).await?)
}

schema_as!(Email, {"type": "string", "examples": ["ana@example.com"]});

//! Passwords, as Argon2id hashes that are then encrypted like any other personal field.

use argon2::{Argon2, PasswordHasher};
use secrecy::{ExposeSecret, SecretString};
use serde::Deserialize;
use tokio::sync::Semaphore;
use unicode_normalization::UnicodeNormalization;

use super::throttle::Tries;
use super::{SignIn, SignInError};
use crate::access::{AccessError, Caller, User, users};
use crate::error::ApiError;
use crate::routing::schema_as;
use crate::store::{Id, Row, StoreError, TenantDb, TenantTx};

const COLUMN: &str = "sealed_password";
const LENGTH: std::ops::RangeInclusive<usize> = 12..=256;
const FEWEST_DIFFERENT: usize = 5;

/// Each hash takes 19 MiB and a core.
static HASHING: Semaphore = Semaphore::const_new(2);

/// Equal however a keyboard composes its accents.
#[derive(Deserialize)]
#[serde(from = "SecretString")]
pub struct Password(SecretString);

impl From<SecretString> for Password {
    fn from(typed: SecretString) -> Self {
        Self(typed.expose_secret().nfkc().take(LENGTH.end() + 1).collect::<String>().into())
    }
}

impl Password {
    pub fn check_is_fit(&self, email: &str) -> Result<(), ApiError> {
        let text = self.0.expose_secret();
        if !LENGTH.contains(&text.chars().count()) {
            return Err(ApiError::invalid(format_args!(
                "a password must have {} to {} characters",
                LENGTH.start(),
                LENGTH.end()
            )));
        }
        if text.to_lowercase() == email.to_lowercase()
            || std::collections::BTreeSet::from_iter(text.chars()).len() < FEWEST_DIFFERENT
        {
            return Err(ApiError::invalid("that password is too easy to guess"));
        }
        Ok(())
    }
}

/// A PHC string.
pub struct Hashed(SecretString);

impl Hashed {
    pub fn opens(&self, db: &TenantDb, user: &Row) -> Result<bool, StoreError> {
        let stored = db.open_optional(user, COLUMN, user.get("id")?)?.unwrap_or_default();
        Ok(aws_lc_rs::constant_time::verify_slices_are_equal(stored.as_bytes(), self.0.expose_secret().as_bytes())
            .is_ok())
    }
}

impl SignIn {
    /// The salt is a keyed hash of the address. So a sign-in costs one hash, whether the address has no account or
    /// one in each of many tenants.
    pub(super) async fn hash(&self, email: &str, password: &Password) -> Result<Hashed, SignInError> {
        let (salt, password) =
            (self.store.directory().digest("salt", email.to_lowercase().as_bytes()), password.0.clone());
        let turn = HASHING.acquire().await;
        let hash = move || {
            // Held here, because the hash goes on when its client hangs up.
            let _turn = turn;
            Argon2::default()
                .hash_password_with_salt(password.expose_secret().as_bytes(), &salt[..16])
                .map(|hash| hash.to_string())
        };
        let failed = |cause: &dyn std::fmt::Display| SignInError::Hashing(cause.to_string());
        let hashed = tokio::task::spawn_blocking(hash).await.map_err(|cause| failed(&cause))?;
        Ok(Hashed(hashed.map_err(|cause| failed(&cause))?.into()))
    }

    pub(super) async fn store_password(
        &self,
        tx: &mut TenantTx,
        user: Id,
        email: &str,
        hashed: &Hashed,
    ) -> Result<(), StoreError> {
        let sealed = tx.db().seal(COLUMN, user, hashed.0.expose_secret())?;
        let query =
            tx.query("UPDATE users SET sealed_password = $3, directory_index = $4 WHERE tenant_id = $1 AND id = $2");
        query.bind(user).bind(sealed).bind(self.directory_index(email)).execute().await.map(drop)
    }

    /// A stolen token is not enough to change how its user signs in.
    pub(super) async fn check_own_password(
        &self,
        caller: &Caller,
        password: &Password,
    ) -> Result<(User, Hashed), SignInError> {
        caller.check_is_whole()?;
        let (db, tries) = (caller.db(), Tries::at_own_password(caller.user_id()));
        let row = db.query(users::BY_ID).bind(caller.user_id()).one().await?;
        let user = User::read(db, &row)?;
        if !user.has_password {
            return Err(AccessError::Conflict("you have no password; an invitation lets you choose one").into());
        }
        tries.take(&self.store).await?;
        let hashed = self.hash(&user.email, password).await?;
        if !hashed.opens(db, &row)? {
            return Err(SignInError::WrongPassword);
        }
        tries.give_back(&self.store).await?;
        Ok((user, hashed))
    }
}

schema_as!(Password, {"type": "string", "format": "password"});

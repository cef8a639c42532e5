//! Limits on guessing. A try is counted before it is made, in the database, so neither concurrency nor more nodes
//! give more of them. A good one is given back, but clears nothing: it may be the guesser's own account.

use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use super::SignInError;
use crate::store::{Id, Store, StoreError, Timestamp};

const WINDOW: Duration = Duration::from_secs(15 * 60);

static WRITING: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());

/// What is counted, each with its limit.
pub struct Tries(Vec<(String, u32)>);

impl Tries {
    /// The narrowest limit is for one network, so that a stranger cannot lock an account as easily as they can guess.
    pub fn at_address(email: &str, ip: Option<IpAddr>) -> Self {
        let email = email.to_lowercase();
        Self(vec![(format!("sign-in {} {email}", network_of(ip)), 10), (format!("sign-in {email}"), 50)])
    }

    pub fn from_network(ip: Option<IpAddr>) -> Self {
        Self(vec![(format!("sign-in from {}", network_of(ip)), 200)])
    }

    pub fn and(&self, other: &Self) -> Self {
        Self([&self.0[..], &other.0].concat())
    }

    pub fn at_code(user: Id) -> Self {
        Self(vec![(format!("code {user}"), 5)])
    }

    pub fn at_own_password(user: Id) -> Self {
        Self(vec![(format!("password {user}"), 10)])
    }

    pub fn at_mailing(email: &str, ip: Option<IpAddr>) -> Self {
        Self(vec![(format!("mail {}", email.to_lowercase()), 3), (format!("mail from {}", network_of(ip)), 30)])
    }

    pub fn at_inviting(tenant: Id, email: &str) -> Self {
        Self(vec![(format!("invitation {tenant} {}", email.to_lowercase()), 5)])
    }

    pub async fn take(&self, store: &Store) -> Result<(), SignInError> {
        let sql = "INSERT INTO sign_in_tries (subject_index, tries, expires_at) VALUES ($1, 1, $3) ON CONFLICT (subject_index) DO UPDATE SET
            tries = CASE WHEN sign_in_tries.expires_at <= $2 THEN 1 ELSE sign_in_tries.tries + 1 END,
            expires_at = CASE WHEN sign_in_tries.expires_at <= $2 THEN $3 ELSE sign_in_tries.expires_at END RETURNING *";
        // Anyone can call this, so a flood must not reach the connections that the ledger writes on.
        for (index, limit) in self.in_lock_order(store) {
            let spent =
                "SELECT expires_at FROM sign_in_tries WHERE subject_index = $1 AND tries >= $2 AND expires_at > $3";
            if let Some(row) =
                store.across_tenants().query(spent).bind(index).bind(limit).bind(Timestamp::now()).optional().await?
            {
                return Err(SignInError::Throttled(row.get::<Timestamp>("expires_at")?.time_left()));
            }
        }
        let _turn = WRITING.lock().await;
        let (mut tx, now) = (store.across_tenants().begin().await?, Timestamp::now());
        for (index, limit) in self.in_lock_order(store) {
            let counted = tx.query(sql).bind(index).bind(now).bind(now.after(WINDOW)).one().await?;
            if counted.get::<u32>("tries")? > limit {
                return Err(SignInError::Throttled(counted.get::<Timestamp>("expires_at")?.time_left()));
            }
        }
        Ok(tx.commit().await?)
    }

    pub async fn give_back(&self, store: &Store) -> Result<(), StoreError> {
        let _turn = WRITING.lock().await;
        let mut tx = store.across_tenants().begin().await?;
        for (index, _) in self.in_lock_order(store) {
            tx.query("UPDATE sign_in_tries SET tries = tries - 1 WHERE subject_index = $1 AND tries > 0")
                .bind(index)
                .execute()
                .await?;
        }
        tx.commit().await
    }

    fn in_lock_order(&self, store: &Store) -> std::collections::BTreeMap<[u8; 32], u32> {
        self.0.iter().map(|(subject, limit)| (store.directory().digest("tries", subject.as_bytes()), *limit)).collect()
    }
}

/// One subscriber has a whole /64.
fn network_of(ip: Option<IpAddr>) -> String {
    match ip.map(|ip| ip.to_canonical()) {
        Some(IpAddr::V6(address)) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).to_string(),
        Some(address) => address.to_string(),
        None => String::new(),
    }
}

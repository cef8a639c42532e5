//! The legal holds that keep data past its period. `compliance` places and releases them.

use crate::store::{Id, Query, StoreError, TenantDb};

/// The holds that are in force, each on a user or on the whole tenant.
pub struct Holds(Vec<Option<Id>>);

impl Holds {
    pub const IN_FORCE: &str = "SELECT user_id FROM legal_holds WHERE tenant_id = $1 AND released_at IS NULL";

    pub async fn of(db: &TenantDb) -> Result<Self, StoreError> {
        Self::read(db.query(Self::IN_FORCE)).await
    }

    pub async fn read(in_force: Query<'_>) -> Result<Self, StoreError> {
        in_force.all().await?.iter().map(|row| row.optional("user_id")).collect::<Result<_, _>>().map(Self)
    }

    pub fn any(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn cover_tenant(&self) -> bool {
        self.0.contains(&None)
    }

    pub fn cover(&self, user: Id) -> bool {
        self.cover_tenant() || self.0.contains(&Some(user))
    }
}

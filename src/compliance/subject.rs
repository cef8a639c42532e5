//! The person that an export or an erasure is about: a user, or someone who is only a record.

use super::Compliance;
use crate::access::{Caller, can, users};
use crate::error::ApiError;
use crate::pii::{Kind, Mentions};
use crate::privacy;
use crate::records::PersonalValues;
use crate::store::{Id, StoreError, TenantDb};

pub const USER: &str = "user";

#[derive(Clone)]
pub struct Subject {
    /// `user`, or an entity's name.
    pub kind: String,
    pub id: Id,
}

impl Subject {
    pub fn of_user(id: Id) -> Self {
        Self { kind: USER.into(), id }
    }

    pub fn of_record((entity, id): (String, Id)) -> Result<Self, ApiError> {
        if entity == USER { Err(ApiError::not_found("entity")) } else { Ok(Self { kind: entity, id }) }
    }

    pub fn user(&self) -> Option<Id> {
        (self.kind == USER).then_some(self.id)
    }
}

impl Compliance {
    /// Checks that the caller may ask about this person, and gives the values that they are known by.
    pub(super) async fn identify(&self, caller: &Caller, subject: &Subject) -> Result<PersonalValues, ApiError> {
        if subject.user() != Some(caller.user_id()) {
            caller.permit::<can::ManagePrivacy>()?;
        }
        if let Some(user) = subject.user() {
            let user = users::find(caller.db(), user).await?;
            users::check_may_handle(caller, &user).await?;
            let values = [(Kind::Name, user.name), (Kind::Email, user.email)];
            return Ok(values.into_iter().filter(|_| user.erased_at.is_none()).collect());
        }
        self.values_of_record(caller.db(), subject).await
    }

    pub(super) async fn mentions_of(&self, db: &TenantDb, values: &PersonalValues) -> Result<Mentions, StoreError> {
        Ok(Mentions::of(values, &privacy::people_of(self.records.catalog, db).await?))
    }

    async fn values_of_record(&self, db: &TenantDb, subject: &Subject) -> Result<PersonalValues, ApiError> {
        let entity = self.records.catalog.entity(&subject.kind).ok_or_else(|| ApiError::not_found("entity"))?;
        let values =
            self.records.values_of(db, entity, subject.id).await?.ok_or_else(|| ApiError::not_found("record"))?;
        if entity.fields.values().all(|field| field.class.is_none()) {
            return Err(ApiError::invalid(format_args!(
                "a record of {} has no personal field, so it is no person",
                entity.name
            )));
        }
        Ok(values)
    }
}

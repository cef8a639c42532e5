//! Who did what: append-only, masked, encrypted and hash-chained per tenant.

mod chain;
mod details;
mod erasure;
mod read;
mod readers;
mod retention;
mod verify;

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::json;

pub use chain::append_all;
pub use erasure::erase;
pub use read::{Record, of_request, routes, tool_calls_of};
pub use retention::drop_before;
pub use verify::{Checkpoint, verify};

use crate::access::{Clearance, Permission};
use crate::events::{self, NewEvent};
use crate::pii::{self, Redacted};
use crate::store::{Id, StoreError, TenantDb, TenantTx, sha256, text_column};
use details::Details;

/// Of each text in a record, such as a prompt or a reply.
pub const MAX_TEXT_BYTES: usize = 4096;
/// Rows at or below the floor are not verified, so they are not shown. The sum keeps the planner off this index.
pub const TRAIL: &str = "SELECT * FROM audit_logs
    WHERE tenant_id = $1 AND seq + 0 > COALESCE((SELECT seq FROM audit_floors WHERE tenant_id = $1), 0)";
const DETAILS: &str = "sealed_details";
const CLEARANCE: &str = "clearance";

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema, strum::IntoStaticStr, strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum ActorType {
    User,
    System,
    Agent,
}
text_column!(ActorType);

#[derive(Debug, Clone, Copy)]
pub struct Actor {
    pub kind: ActorType,
    pub user_id: Option<Id>,
    pub key_id: Option<Id>,
    pub session_id: Option<Id>,
    pub ip: Option<IpAddr>,
}

impl Actor {
    /// The server itself, or its operator.
    pub const SYSTEM: Self = Self { kind: ActorType::System, user_id: None, key_id: None, session_id: None, ip: None };

    /// Someone who is signing in, and so is no caller yet.
    pub fn user(id: Id, ip: Option<IpAddr>) -> Self {
        Self { kind: ActorType::User, user_id: Some(id), ip, ..Self::SYSTEM }
    }
}

/// Something that happened, on its way into the trail.
pub struct Event {
    actor: Actor,
    action: Cow<'static, str>,
    entity_type: &'static str,
    entity_id: Id,
    details: Details,
    documents: BTreeSet<Id>,
}

impl Event {
    pub fn new(actor: Actor, action: impl Into<Cow<'static, str>>, entity_type: &'static str, entity_id: Id) -> Self {
        Self {
            actor,
            action: action.into(),
            entity_type,
            entity_id,
            details: Details::new(),
            documents: BTreeSet::new(),
        }
    }

    /// Masks every text in the detail.
    pub fn with(mut self, name: &'static str, detail: impl Serialize) -> Self {
        let mut detail = serde_json::to_value(detail).unwrap_or_default();
        pii::redact_json(&mut detail, MAX_TEXT_BYTES);
        self.details.push(name, &detail);
        self
    }

    /// For numbers under the program's own names, where there is nothing to mask.
    pub fn with_counts<'a, M, K: 'a, N>(mut self, name: &'static str, counts: &'a M) -> Self
    where
        M: Serialize,
        &'a M: IntoIterator<Item = (&'a K, &'a N)>,
        N: Into<u64> + 'a,
    {
        self.details.push(name, counts);
        self
    }

    /// For a user's own text, which the tenant's people and patterns must be taken out of too.
    pub fn with_text(mut self, name: &'static str, text: Redacted) -> Self {
        self.details.push(name, &text);
        self
    }

    /// For a hash in hex, which masking could take for a secret.
    pub fn with_digest(mut self, name: &'static str, digest: Option<&str>) -> Self {
        self.details.push(name, &digest.filter(|text| hex::decode(text).is_ok()));
        self
    }

    /// Marks the record as made by someone with this clearance. Its `input`, `output` and `title` can quote
    /// any document that they could read, so they are shown only to a reader who could too.
    pub fn quoting_within(mut self, clearance: &Clearance) -> Self {
        self.details.push(CLEARANCE, clearance);
        self
    }

    /// Notes that the actor was shown these documents, or parts of them.
    pub fn showing(mut self, documents: impl IntoIterator<Item = Id>) -> Self {
        self.documents.extend(documents);
        self
    }

    /// Encrypts the details ahead of the transaction, which other writers wait for.
    pub fn seal(mut self, db: &TenantDb) -> Result<SealedEvent, StoreError> {
        if let Some(ip) = self.actor.ip {
            self.details.push("ip", &ip);
        }
        for (name, id) in [("key_id", self.actor.key_id), ("session_id", self.actor.session_id)] {
            id.iter().for_each(|id| self.details.push(name, id));
        }
        let details = db.seal(DETAILS, self.entity_id, self.details.into_json())?;
        Ok(SealedEvent {
            digest: sha256(&details),
            details,
            documents: self.documents,
            db: db.clone(),
            actor_type: self.actor.kind,
            user_id: self.actor.user_id,
            action: self.action,
            entity_type: self.entity_type,
            entity_id: self.entity_id,
        })
    }

    /// Commits `tx` with this record in it, so a change and its record stand or fall together.
    pub async fn commit_with(self, tx: TenantTx) -> Result<(), StoreError> {
        commit_all(vec![self], tx).await
    }

    /// For what changes nothing else, such as a reading.
    pub async fn commit(self, db: &TenantDb) -> Result<(), StoreError> {
        self.commit_with(db.begin().await?).await
    }

    /// A change of settings is an event too.
    fn as_published(&self, tenant: Id) -> Option<NewEvent> {
        (self.action == "config.changed").then(|| {
            let details = self.details.to_value();
            let diff = json!({"before": details["before"], "after": details["after"]});
            let data =
                json!({"tenant_id": tenant, "setting": self.entity_type, "entity_id": self.entity_id, "diff": diff});
            NewEvent { tenant, kind: "config.changed", data, seen_with: Permission::ViewAudit }
        })
    }
}

pub async fn commit_all(records: Vec<Event>, mut tx: TenantTx) -> Result<(), StoreError> {
    let published = records.iter().filter_map(|record| record.as_published(tx.db().tenant())).collect();
    events::publish(tx.across_tenants(), published).await?;
    let sealed = records.into_iter().map(|record| record.seal(tx.db())).collect::<Result<Vec<_>, _>>()?;
    append_all(tx.across_tenants(), &Vec::from_iter(&sealed)).await?;
    tx.commit().await
}

pub struct SealedEvent {
    db: TenantDb,
    actor_type: ActorType,
    user_id: Option<Id>,
    action: Cow<'static, str>,
    entity_type: &'static str,
    entity_id: Id,
    details: Vec<u8>,
    digest: [u8; 32],
    documents: BTreeSet<Id>,
}

//! A user's conversations. Nobody else reads them, except through an export.

mod messages;
mod removal;
mod routes;
mod turns;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;

pub use messages::{Message, stored_files, text_of};
pub use turns::{Turn, newest_that_fit};

use crate::access::{AccessError, Caller, Permission};
use crate::error::ApiError;
use crate::store::{Blobs, Id, Query, Row, StoreError, TenantDb, Timestamp, text_column};
use crate::wire::Label;

const DETAILS: &str = "sealed_details";
const SUMMARY: &str = "sealed_summary";
const TITLE_CHARS: usize = 60;
/// With its oldest question, which is its title until it has one. So retention takes that title with the question.
pub const WITH_OPENING: &str = "SELECT * FROM (SELECT c.*, m.id AS opening_id, m.sealed_message FROM conversations c
    LEFT JOIN messages m ON m.tenant_id = c.tenant_id AND m.conversation_id = c.id AND m.position =
        (SELECT MIN(position) FROM messages WHERE tenant_id = c.tenant_id AND conversation_id = c.id)
    ) AS own WHERE tenant_id = $1";

pub struct Conversations {
    pub blobs: Blobs,
}

#[derive(
    Default, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema, strum::IntoStaticStr, strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Strategy {
    #[default]
    Window,
    Summary,
    Retrieval,
}
text_column!(Strategy);

#[derive(Default, Serialize, Deserialize, JsonSchema)]
struct Details {
    title: Option<String>,
    metadata: BTreeMap<Label, String>,
}

/// In the shape that OpenAI's SDKs expect, with times in seconds.
#[derive(Serialize, JsonSchema)]
#[serde(tag = "object", rename = "conversation")]
pub struct Conversation {
    pub id: Id,
    pub user_id: Id,
    #[serde(flatten)]
    details: Details,
    pub context_strategy: Strategy,
    pub context_tokens: Option<u32>,
    pub summary: Option<String>,
    #[serde(skip)]
    pub summarised_before: u32,
    #[serde(skip)]
    pub next_position: u32,
    created_at: i64,
    updated_at: i64,
}

impl Conversation {
    /// From a row of `WITH_OPENING`.
    pub fn read(db: &TenantDb, row: &Row) -> Result<Self, StoreError> {
        let id = row.get("id")?;
        let mut details: Details = db.open_json(row, DETAILS, id)?;
        if let (None, Some(opening)) = (&details.title, row.optional("opening_id")?) {
            let text = text_of(&db.open_json(row, messages::MESSAGE, opening)?);
            details.title = Some(Vec::from_iter(text.split_whitespace()).join(" ").chars().take(TITLE_CHARS).collect());
        }
        Ok(Self {
            id,
            user_id: row.get("user_id")?,
            details,
            context_strategy: row.get("context_strategy")?,
            context_tokens: row.optional("context_tokens")?,
            summary: db.open_optional(row, SUMMARY, id)?,
            summarised_before: row.get("summarised_before")?,
            next_position: row.get("next_position")?,
            created_at: row.get::<Timestamp>("created_at")?.seconds(),
            updated_at: row.get::<Timestamp>("updated_at")?.seconds(),
        })
    }

    pub async fn find(caller: &Caller, id: Id) -> Result<Self, ApiError> {
        let row = own(caller)?.and("id =", Some(id)).optional().await?;
        Ok(Self::read(caller.db(), &row.ok_or_else(|| ApiError::not_found("conversation"))?)?)
    }

    /// It is dropped if what it covers has been summarised or purged since `self` was read.
    pub async fn save_summary(
        &self,
        db: &TenantDb,
        summary: &str,
        covered: std::ops::Range<u32>,
    ) -> Result<(), StoreError> {
        let sql = "UPDATE conversations SET sealed_summary = $3, summarised_before = $4 WHERE tenant_id = $1 AND id = $2 AND summarised_before = $5
            AND EXISTS (SELECT 1 FROM messages WHERE tenant_id = $1 AND conversation_id = $2 AND position = $6)";
        let mut tx = db.begin().await?;
        let query = tx.query(sql).bind(self.id).bind(db.seal(SUMMARY, self.id, summary)?).bind(covered.end);
        query.bind(self.summarised_before).bind(covered.start).execute().await?;
        tx.commit().await
    }
}

/// A key that is cut down to a level does not reach conversations that may quote documents above it.
fn own(caller: &Caller) -> Result<Query<'_>, AccessError> {
    if !caller.holds(Permission::CallModels) && !caller.holds(Permission::Query) {
        return Err(AccessError::Lacks(Permission::CallModels));
    }
    let query =
        caller.db().query(WITH_OPENING).and("is_deleted =", Some(false)).and("user_id =", Some(caller.user_id()));
    Ok(query.and("access_level <=", Some(caller.level_cap())))
}

fn folder_of(user: Id) -> String {
    format!("conversations/{user}")
}

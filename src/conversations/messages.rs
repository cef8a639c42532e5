//! Messages, in OpenAI's chat format. A large one is kept as a file, and its row has only the start of its text.

use std::ops::Range;

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Conversation, Conversations, folder_of};
use crate::access::Caller;
use crate::store::{Blobs, Database, Id, Row, StoreError, TenantDb, Timestamp, args};

pub(super) const MESSAGE: &str = "sealed_message";
const VECTOR: &str = "sealed_vector";
const LARGEST_IN_ROW: usize = 16 * 1024;
const EXCERPT_BYTES: usize = 8 * 1024;

#[derive(Serialize, JsonSchema)]
pub struct Message {
    pub id: Id,
    conversation_id: Id,
    #[serde(rename = "message")]
    pub body: Value,
    /// Whose receipt tells of its citations and cost.
    request_id: Id,
    created_at: i64,
    #[serde(skip)]
    pub position: u32,
    #[serde(skip)]
    pub(super) is_in_file: bool,
    #[serde(skip)]
    pub vector: Option<Vec<f32>>,
}

impl Message {
    /// Of a large message, only the start.
    pub fn read(db: &TenantDb, row: &Row) -> Result<Self, StoreError> {
        let id = row.get("id")?;
        let vector = row.optional(VECTOR)?.map(|sealed| db.cipher().open(VECTOR, id, sealed)).transpose()?;
        Ok(Self {
            id,
            conversation_id: row.get("conversation_id")?,
            body: db.open_json(row, MESSAGE, id)?,
            request_id: row.get("request_id")?,
            created_at: row.get::<Timestamp>("created_at")?.seconds(),
            position: row.get("position")?,
            is_in_file: row.get("is_in_file")?,
            vector: vector.map(|bytes| bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect()),
        })
    }

    pub(super) fn file_name(&self, user: Id) -> String {
        file_name(user, self.conversation_id, self.id)
    }

    pub async fn save_vector(&self, db: &TenantDb) -> Result<(), StoreError> {
        let bytes = Vec::from_iter(self.vector.iter().flatten().flat_map(|value| value.to_le_bytes()));
        let (sealed, mut tx) = (db.seal(VECTOR, self.id, bytes)?, db.begin().await?);
        tx.query("UPDATE messages SET sealed_vector = $3 WHERE tenant_id = $1 AND id = $2")
            .bind(self.id)
            .bind(sealed)
            .execute()
            .await?;
        tx.commit().await
    }
}

pub(super) fn file_name(user: Id, conversation: Id, message: Id) -> String {
    format!("{}/{conversation}/{message}", folder_of(user))
}

pub fn text_of(message: &Value) -> String {
    match &message["content"] {
        Value::Array(parts) => Vec::from_iter(parts.iter().filter_map(|part| part["text"].as_str())).join("\n"),
        other => other.as_str().unwrap_or_default().to_owned(),
    }
}

pub(super) fn excerpt_of(message: &Value) -> Value {
    let text = text_of(message);
    json!({"role": message["role"], "content": text[..text.floor_char_boundary(EXCERPT_BYTES)]})
}

impl Conversation {
    /// Of large messages, only the start.
    pub async fn excerpts(&self, db: &TenantDb, positions: Range<u32>) -> Result<Vec<Message>, StoreError> {
        let sql = "SELECT * FROM messages WHERE tenant_id = $1 AND conversation_id = $2 AND position >= $3 AND position < $4 ORDER BY position";
        let rows = db.query(sql).bind(self.id).bind(positions.start).bind(positions.end).all().await?;
        rows.iter().map(|row| Message::read(db, row)).collect()
    }
}

impl Conversations {
    pub async fn whole(&self, db: &TenantDb, user: Id, mut message: Message) -> Result<Message, StoreError> {
        // The file goes first, so it is missing only while its row is being purged.
        if message.is_in_file
            && let Some(json) = self.blobs.find(db, &message.file_name(user)).await?
        {
            message.body =
                serde_json::from_slice(&json).map_err(|_| StoreError::Damaged("a message is not JSON".into()))?;
        }
        Ok(message)
    }

    /// Each comes with its tokens. Turns that end at the same time are stored one after the other, each whole.
    pub async fn append(&self, caller: &Caller, id: Id, messages: Vec<(Value, u64)>) -> Result<(), StoreError> {
        let (db, now, mut rows, mut files) = (caller.db(), Timestamp::now(), Vec::new(), Vec::new());
        for (message, tokens) in messages {
            let (own, mut json) = (Id::new(), message.to_string());
            let is_in_file = json.len() > LARGEST_IN_ROW;
            if is_in_file {
                let name = file_name(caller.user_id(), id, own);
                self.blobs.put(db, &name, json.as_bytes()).await?;
                files.push(name);
                json = excerpt_of(&message).to_string();
            }
            // The role is in clear, so it must not be the client's own text.
            let role = ["user", "assistant"].into_iter().find(|role| message["role"] == *role).unwrap_or("tool");
            rows.push(args![own, id, role, db.seal(MESSAGE, own, json)?, is_in_file, tokens, caller.request_id(), now]);
        }
        let grow = "UPDATE conversations SET next_position = next_position + $3, updated_at = $4,
                access_level = CASE WHEN access_level < $5 THEN $5 ELSE access_level END
            WHERE tenant_id = $1 AND id = $2 AND NOT is_deleted RETURNING next_position - $3 AS first";
        let (level, mut tx) = (caller.quotable_level(), db.begin().await?);
        let Some(grown) = tx.query(grow).bind(id).bind(rows.len()).bind(now).bind(level).optional().await? else {
            drop(tx);
            for name in files {
                self.blobs.delete(db, &name).await?;
            }
            return Ok(());
        };
        (grown.get::<u32>("first")?..).zip(&mut rows).for_each(|(position, row)| row.push(position.into()));
        let insert = "INSERT INTO messages (tenant_id, id, conversation_id, role, sealed_message, is_in_file, tokens, request_id,
            created_at, position) VALUES {rows}";
        tx.query(insert).bulk(rows).await?;
        tx.commit().await
    }
}

/// Where each one is, from the root of the file store.
pub async fn stored_files(database: &Database) -> Result<Vec<String>, StoreError> {
    let sql = "SELECT m.tenant_id, m.id, m.conversation_id, c.user_id FROM messages m
        JOIN conversations c ON c.tenant_id = m.tenant_id AND c.id = m.conversation_id WHERE m.is_in_file";
    let place = |row: &Row| {
        Ok(Blobs::place(
            row.get("tenant_id")?,
            &file_name(row.get("user_id")?, row.get("conversation_id")?, row.get("id")?),
        ))
    };
    database.query(sql).all().await?.iter().map(place).collect()
}

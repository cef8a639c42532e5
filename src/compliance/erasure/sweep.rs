//! One pass over every store. Scanning and removing are the same code, so what the last scan cannot find is gone.

use std::sync::Arc;

use indexmap::IndexMap;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::places::PLACES;
use crate::audit;
use crate::compliance::retention::count_or_delete;
use crate::compliance::subject::Subject;
use crate::compliance::{Compliance, PATIENCE};
use crate::error::ApiError;
use crate::pii::Mentions;
use crate::records::Person;
use crate::store::{Id, TenantDb, Timestamp};
use crate::tenants::Holds;

/// Rows that are wholly one user's, each with the key of its table.
const USERS_OWN: [(&str, &str); 7] = [
    ("sessions", "id"),
    ("password_tokens", "hash"),
    ("responses", "id"),
    ("sent_prompts", "id"),
    ("idempotent_requests", "key_index"),
    ("carried_reasoning", "call_index"),
    ("lasting_placeholders", "user_id, name"),
];

/// What a consumer has besides the ledger, the trail and the records.
const CONSUMERS_OWN: [&str; 9] = [
    "documents",
    "vector_stores",
    "files",
    "approvals",
    "deliveries",
    "statement_lines",
    "integrations",
    "provider_keys",
    "secrets",
];

pub struct Sweep<'a> {
    pub compliance: &'a Compliance,
    pub db: &'a TenantDb,
    pub subject: Subject,
    pub mentions: Arc<Mentions>,
    /// A consumer leaves nobody behind to decide on the rest.
    pub takes_everything: bool,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Findings {
    pub counts: IndexMap<String, u64>,
    pub kept: Vec<Mention>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Mention {
    #[serde(rename = "type")]
    kind: String,
    id: Id,
}

impl Findings {
    fn add(&mut self, store: &str, count: u64) {
        *self.counts.entry(store.to_owned()).or_default() += count;
    }

    fn keep(&mut self, kind: &str, ids: impl IntoIterator<Item = Id>) {
        let ids = std::collections::BTreeSet::from_iter(ids);
        self.kept.extend(ids.into_iter().map(|id| Mention { kind: kind.to_owned(), id }));
    }
}

impl Sweep<'_> {
    pub async fn run(&self, removes: bool) -> Result<Findings, ApiError> {
        let (compliance, db, mentions, user) = (self.compliance, self.db, &*self.mentions, self.subject.user());
        let mut findings = Findings::default();
        if let Some(user) = user {
            let stores = ["conversations", "messages", "message_vectors", "message_files"];
            stores
                .into_iter()
                .zip(compliance.conversations.erase_own(db, user, removes).await?)
                .for_each(|(store, count)| findings.add(store, count));
            for (table, key) in USERS_OWN {
                let rows = format!("{table} WHERE tenant_id = $1 AND user_id = $2");
                findings.add(table, count_or_delete(db, &rows, key, &[user.into()], removes).await?);
            }
        }
        for table in self.tables_that_go_whole() {
            findings.add(&table, db.count(&format!("{table} WHERE tenant_id = $1"), &[]).await?);
        }
        let (messages, held) = compliance.conversations.erase_mentions(db, user, mentions, removes).await?;
        findings.add("messages_of_others", messages);
        findings.keep("conversation", held);

        let swept = compliance.records.erase(db, Person { id: self.subject.id, mentions }, removes).await?;
        findings.add("records", swept.records);
        findings.add("attachments", swept.files);
        swept.kept.into_iter().for_each(|(entity, id)| findings.keep(entity, [id]));
        // They hold the record's earlier values too, which are not known any more.
        for &record in &swept.own {
            let rows = "approvals WHERE tenant_id = $1 AND entity_id = $2";
            findings.add("approvals", count_or_delete(db, rows, "id", &[record.into()], removes).await?);
        }
        let holds = Holds::of(db).await?;
        for place in &PLACES {
            let (count, kept) = place.sweep(self, &swept.own, &holds, removes).await?;
            findings.add(place.table, count);
            findings.keep(place.table, kept);
        }
        findings.add("exports", compliance.drop_exports(db, Timestamp::now(), removes).await?);
        // Last, because the steps above write to it.
        findings.add("audit_logs", audit::erase(db, user, mentions, removes).await?);
        Ok(findings)
    }

    fn tables_that_go_whole(&self) -> Vec<String> {
        let records = self.compliance.records.catalog.entities().map(|entity| entity.table());
        CONSUMERS_OWN.map(String::from).into_iter().chain(records).filter(|_| self.takes_everything).collect()
    }

    /// False while the indexer has not finished.
    pub async fn empty_tenant(&self) -> Result<bool, ApiError> {
        let (compliance, db) = (self.compliance, self.db);
        if !compliance.knowledge.purge_tenant(db, PATIENCE).await? {
            return Ok(false);
        }
        compliance.destroy_secrets(db).await?;
        compliance.blobs.delete_folder(db.tenant(), "files").await?;
        let mut tx = db.begin().await?;
        for table in self.tables_that_go_whole() {
            tx.query(format!("DELETE FROM {table} WHERE tenant_id = $1")).execute().await?;
        }
        tx.query("UPDATE billing_accounts SET sealed_email = NULL WHERE tenant_id = $1").execute().await?;
        tx.commit().await?;
        Ok(true)
    }

    /// Files are never rewritten, so they are read once, at the end.
    pub async fn add_files_that_mention(&self, findings: &mut Findings) -> Result<(), ApiError> {
        findings.keep("document", self.compliance.knowledge.documents_with(self.db, &self.mentions).await?);
        let [attachments, unread] = self.compliance.records.attachments_with(self.db, &self.mentions).await?;
        findings.keep("attachment", attachments);
        findings.keep("unreadable_attachment", unread);
        Ok(())
    }
}

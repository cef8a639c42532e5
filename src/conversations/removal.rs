//! Purging conversations, and taking a person out of other people's.

use super::messages::{MESSAGE, excerpt_of, file_name};
use super::{Conversations, Message, folder_of};
use crate::pii::Mentions;
use crate::store::{Id, StoreError, TenantDb, TenantTx, Timestamp, args};
use crate::tenants::Holds;

pub(super) async fn hide(tx: &mut TenantTx, id: Id) -> Result<(), StoreError> {
    let query = tx.query("UPDATE conversations SET is_deleted = TRUE WHERE tenant_id = $1 AND id = $2");
    query.bind(id).execute().await.map(drop)
}

impl Conversations {
    /// Hidden first, so that nothing is added meanwhile and a crash leaves it for retention to finish.
    pub(super) async fn purge(&self, db: &TenantDb, user: Id, id: Id) -> Result<(), StoreError> {
        let mut tx = db.begin().await?;
        hide(&mut tx, id).await?;
        tx.commit().await?;
        db.delete_all("messages WHERE tenant_id = $1 AND conversation_id = $2", "id", &[id.into()]).await?;
        self.blobs.delete_folder(db.tenant(), &format!("{}/{id}", folder_of(user))).await?;
        db.delete_all("conversations WHERE tenant_id = $1 AND id = $2", "id", &[id.into()]).await.map(drop)
    }

    /// Counts the conversations and the messages that are due, and with `removes` purges them. A conversation that
    /// is still in use loses its old messages, and the summary of them.
    pub async fn drop_before(
        &self,
        db: &TenantDb,
        cutoff: Timestamp,
        holds: &Holds,
        removes: bool,
    ) -> Result<[u64; 2], StoreError> {
        let due = "SELECT id, user_id, is_deleted OR updated_at < $2 AS is_over FROM conversations WHERE tenant_id = $1
            AND (is_deleted OR updated_at < $2 OR id IN (SELECT conversation_id FROM messages WHERE tenant_id = $1 AND created_at < $2))";
        let old = "messages WHERE tenant_id = $1 AND conversation_id = $2 AND created_at < $3";
        let (mut pages, [mut conversations, mut messages]) = (db.pages(due, args![cutoff]), [0; 2]);
        while let Some(rows) = pages.next().await? {
            for row in rows {
                let (id, user, is_over): (Id, Id, bool) = (row.get("id")?, row.get("user_id")?, row.get("is_over")?);
                if holds.cover(user) {
                    continue;
                }
                let which = args![id, if is_over { Timestamp::now() } else { cutoff }];
                conversations += u64::from(is_over);
                messages += db.count(old, &which).await?;
                match (removes, is_over) {
                    (false, _) => {}
                    (true, true) => self.purge(db, user, id).await?,
                    (true, false) => {
                        for file in db
                            .query(format!("SELECT id FROM {old} AND is_in_file"))
                            .bind_all(which.clone())
                            .all()
                            .await?
                        {
                            self.blobs.delete(db, &file_name(user, id, file.get("id")?)).await?;
                        }
                        let mut tx = db.begin().await?;
                        let forget = "UPDATE conversations SET sealed_summary = NULL, summarised_before = 0 WHERE tenant_id = $1 AND id = $2";
                        tx.query(forget).bind(id).execute().await?;
                        tx.commit().await?;
                        db.delete_all(old, "id", &which).await?;
                    }
                }
            }
        }
        Ok([conversations, messages])
    }

    /// Counts a user's conversations, messages, vectors and files, and with `removes` purges them.
    pub async fn erase_own(&self, db: &TenantDb, user: Id, removes: bool) -> Result<[u64; 4], StoreError> {
        let own = "conversations WHERE tenant_id = $1 AND user_id = $2";
        let messages = format!("messages WHERE tenant_id = $1 AND conversation_id IN (SELECT id FROM {own})");
        let counts = [
            db.count(own, &[user.into()]).await?,
            db.count(&messages, &[user.into()]).await?,
            db.count(&format!("{messages} AND sealed_vector IS NOT NULL"), &[user.into()]).await?,
            self.blobs.count_in(db, &folder_of(user)).await?,
        ];
        if removes {
            let mut pages = db.pages(format!("SELECT id FROM {own}"), args![user]);
            while let Some(rows) = pages.next().await? {
                for row in rows {
                    self.purge(db, user, row.get("id")?).await?;
                }
            }
            self.blobs.delete_folder(db.tenant(), &folder_of(user)).await?;
        }
        Ok(counts)
    }

    /// Counts the messages of others that mention a person, and with `removes` rewrites them. Also gives the
    /// conversations that a legal hold keeps as they are.
    pub async fn erase_mentions(
        &self,
        db: &TenantDb,
        except: Option<Id>,
        mentions: &Mentions,
        removes: bool,
    ) -> Result<(u64, Vec<Id>), StoreError> {
        let all = "SELECT * FROM (SELECT m.*, c.user_id FROM messages m
            JOIN conversations c ON c.tenant_id = m.tenant_id AND c.id = m.conversation_id) AS own WHERE tenant_id = $1 AND user_id <> $2";
        let (holds, mut pages) = (Holds::of(db).await?, db.pages(all, args![except.unwrap_or(Id::NONE)]));
        let (mut found, mut held) = (0, Vec::new());
        while let Some(rows) = pages.next().await? {
            for row in rows {
                let (user, conversation, stored) =
                    (row.get("user_id")?, row.get::<Id>("conversation_id")?, Message::read(db, &row)?);
                let is_in_row = mentions.erase_in(&mut stored.body.clone());
                let mut message = self.whole(db, user, stored).await?;
                if !(mentions.erase_in(&mut message.body) || is_in_row) {
                    continue;
                }
                if holds.cover(user) {
                    held.push(conversation);
                    continue;
                }
                found += 1;
                if !removes {
                    continue;
                }
                if message.is_in_file {
                    self.blobs.put(db, &message.file_name(user), message.body.to_string().as_bytes()).await?;
                    message.body = excerpt_of(&message.body);
                }
                let (sealed, mut tx) = (db.seal_json(MESSAGE, message.id, &message.body)?, db.begin().await?);
                tx.query("UPDATE messages SET sealed_message = $3 WHERE tenant_id = $1 AND id = $2")
                    .bind(message.id)
                    .bind(sealed)
                    .execute()
                    .await?;
                let vectors = "UPDATE messages SET sealed_vector = NULL WHERE tenant_id = $1 AND conversation_id = $2 AND sealed_vector IS NOT NULL";
                tx.query(vectors).bind(conversation).execute().await?;
                tx.commit().await?;
            }
        }
        Ok((found, held))
    }
}

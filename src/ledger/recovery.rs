//! Settles the calls of a server that died, as estimates of their input.

use std::sync::Arc;
use std::time::Duration;

use super::reservation::Settlement;
use super::{Charge, Hold, Ledger, batch};
use crate::audit::Actor;
use crate::store::{Row, StoreError, Timestamp};

const SWEEP_INTERVAL: Duration = Duration::from_secs(60);

impl Ledger {
    pub(super) async fn settle_own_leftovers(&self) -> Result<(), StoreError> {
        let query = self.store.across_tenants().query("SELECT * FROM reservations WHERE node_id = $1");
        self.settle_as_interrupted(query.bind(self.node).all().await?).await
    }

    /// Another node's reservation that is older than any call can be belongs to a node that is not coming back.
    pub(super) async fn sweep_abandoned(self: Arc<Self>, longest_call: Duration) {
        let mut interval = tokio::time::interval(SWEEP_INTERVAL);
        loop {
            interval.tick().await;
            let query =
                self.store.across_tenants().query("SELECT * FROM reservations WHERE node_id <> $1 AND created_at < $2");
            let found = query.bind(self.node).bind(Timestamp::now().before(longest_call + SWEEP_INTERVAL)).all();
            if let Err(error) = async { self.settle_as_interrupted(found.await?).await }.await {
                tracing::error!("cannot sweep abandoned reservations: {error}");
            }
        }
    }

    async fn settle_as_interrupted(&self, rows: Vec<Row>) -> Result<(), StoreError> {
        let mut settlements = Vec::with_capacity(rows.len());
        for row in rows {
            let Some(db) = self.store.tenant(row.get("tenant_id")?).await? else { continue };
            let hold = Hold {
                db,
                request_id: row.get("request_id")?,
                actor: Actor { user_id: Some(row.get("user_id")?), key_id: row.optional("key_id")?, ..Actor::SYSTEM },
                provider: row.get("provider")?,
                model: row.get("model")?,
                mode: row.get("mode")?,
                estimated_input: row.get("estimated_input")?,
                created_at: row.get("created_at")?,
            };
            let charge = Charge { input_tokens: hold.estimated_input, estimated: true, ..Charge::default() };
            settlements.push(Settlement::unfinished(hold, row.get("tokens")?, charge, "interrupted")?);
        }
        if !settlements.is_empty() {
            tracing::warn!(calls = settlements.len(), "settling calls that a stopped server left open");
            batch::commit(self.store.across_tenants(), self.node, &[], &settlements)
                .await
                .map_err(|failure| failure.cause)?;
        }
        Ok(())
    }
}

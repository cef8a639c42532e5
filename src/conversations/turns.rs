//! A history is cut only before a user's message, so a tool call never parts from its result.

use std::ops::Range;

use super::Conversation;
use crate::store::{StoreError, TenantDb};

/// Older ones stay stored, but no strategy looks at them.
const MOST_MESSAGES: u32 = 1000;

#[derive(Clone)]
pub struct Turn {
    pub positions: Range<u32>,
    pub tokens: u64,
}

impl Conversation {
    /// Oldest first.
    pub async fn turns(&self, db: &TenantDb) -> Result<Vec<Turn>, StoreError> {
        let sql = "SELECT position, role, tokens FROM messages
            WHERE tenant_id = $1 AND conversation_id = $2 AND position >= $3 AND position < $4 ORDER BY position";
        let query =
            db.query(sql).bind(self.id).bind(self.next_position.saturating_sub(MOST_MESSAGES)).bind(self.next_position);
        let mut turns = Vec::<Turn>::new();
        for row in query.all().await? {
            let position = row.get("position")?;
            if row.get::<String>("role")? == "user" {
                turns.push(Turn { positions: position..position, tokens: 0 });
            }
            if let Some(turn) = turns.last_mut() {
                (turn.positions.end, turn.tokens) = (position + 1, turn.tokens + row.get::<u64>("tokens")?);
            }
        }
        Ok(turns)
    }
}

/// The turns that do not fit, and those that do.
pub fn newest_that_fit(turns: &[Turn], budget: u64) -> (&[Turn], &[Turn]) {
    let fitting =
        turns.iter().rev().scan(budget, |left, turn| left.checked_sub(turn.tokens).inspect(|rest| *left = *rest));
    turns.split_at(turns.len() - fitting.count())
}

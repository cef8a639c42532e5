//! One ledger transaction. Its statements each take many calls, of any tenants.

use std::collections::HashSet;
use std::time::Duration;

use serde_json::json;
use tokio::time::timeout;

use super::balances::Balances;
use super::budget::{Amounts, Grant};
use super::limits::{Holder, Span};
use super::reservation::{Hold, Settlement};
use super::totals::Tally;
use super::{Demand, LedgerError, Mode};
use crate::access::Permission;
use crate::audit;
use crate::events::{self, NewEvent};
use crate::store::{Arg, Database, Id, StoreError, Tx, args};

/// A database that has gone silent would otherwise hold every call for as long as TCP waits.
const PATIENCE: Duration = Duration::from_secs(45);

pub struct Claim {
    pub hold: Hold,
    pub demand: Demand,
    /// What the same request has reserved so far, when it moves to another provider.
    pub replaces: Option<(Mode, Amounts)>,
}

pub type Decision = Result<Grant, LedgerError>;

pub struct Failure {
    pub cause: StoreError,
    /// The COMMIT may have gone through.
    pub is_in_doubt: bool,
}

#[derive(Clone)]
pub struct Books {
    pub database: Database,
    pub node: Id,
    pub warn_at_percent: Vec<u8>,
}

impl Books {
    pub async fn commit(&self, claims: &[Claim], settlements: &[Settlement]) -> Result<Vec<Decision>, Failure> {
        let prepare = async {
            let mut tx = self.database.begin().await?;
            let holds: Vec<_> = claims
                .iter()
                .map(|claim| &claim.hold)
                .chain(settlements.iter().map(|settlement| &settlement.hold))
                .collect();
            // This lock is what makes a budget hold across nodes.
            tx.lock_ids(holds.iter().map(|hold| hold.db.tenant()).collect::<Vec<_>>()).await?;
            // Settling first frees room for the claims.
            let settled = settle(&mut tx, settlements).await?;
            let mut balances = Balances::read(&mut tx, holds.into_iter()).await?;
            events::publish(&mut tx, self.warnings(balances.clone(), &settled)).await?;
            let decisions = self.reserve(&mut tx, &mut balances, claims).await?;
            audit::append_all(&mut tx, &settled.iter().map(|settlement| &settlement.record).collect::<Vec<_>>())
                .await?;
            Ok((tx, decisions))
        };
        let silence = |_| Err(StoreError::Database(sqlx::Error::PoolTimedOut));
        let (tx, decisions) = timeout(PATIENCE, prepare)
            .await
            .unwrap_or_else(silence)
            .map_err(|cause| Failure { cause, is_in_doubt: false })?;
        let committed =
            timeout(PATIENCE, tx.commit()).await.unwrap_or(Err(StoreError::Database(sqlx::Error::PoolTimedOut)));
        committed.map(|()| decisions).map_err(|cause| Failure { cause, is_in_doubt: true })
    }

    /// Takes the charges back one by one, to find those that crossed a threshold.
    fn warnings(&self, mut balances: Balances, settled: &[&Settlement]) -> Vec<NewEvent> {
        let mut warnings = Vec::new();
        for settlement in settled.iter().rev() {
            let (hold, charged) = (&settlement.hold, settlement.totals().amounts());
            for gauge in balances.gauges(hold).into_iter().filter(|gauge| gauge.rule.span != Span::Now) {
                let (rule, before) = (gauge.rule, gauge.used.saturating_sub(charged.of(gauge.rule.meter)));
                let crossed = |percent: &&u8| {
                    (before * 100 + 1..=gauge.used * 100).contains(&(rule.limit * u128::from(**percent)))
                };
                warnings.extend(self.warn_at_percent.iter().filter(crossed).map(|percent| NewEvent {
                    seen_with: Permission::ViewUsage,
                    tenant: hold.db.tenant(),
                    kind: "quota.warning",
                    data: json!({
                        "limit": rule.name(), "mode": rule.mode, "percent": percent,
                        "user_id": hold.actor.user_id.filter(|_| rule.holder != Holder::Tenant),
                        "key_id": hold.actor.key_id.filter(|_| rule.holder == Holder::Key),
                        "used": rule.show(gauge.used), "of": rule.show(rule.limit), "period_start": rule.span.period(hold.created_at).0,
                    }),
                }));
            }
            balances.change(hold, hold.mode, |balance| balance.used.subtract(&charged));
        }
        warnings
    }

    async fn reserve(
        &self,
        tx: &mut Tx,
        balances: &mut Balances,
        claims: &[Claim],
    ) -> Result<Vec<Decision>, StoreError> {
        let sql = "INSERT INTO reservations (request_id, tenant_id, user_id, key_id, provider, model, mode, created_at, node_id,
            held_tokens, held_cost_micros, held_tool_calls, held_audio_seconds, input_tokens, audio_in_s, characters) VALUES {rows}";
        let (mut decisions, mut rows) = (Vec::with_capacity(claims.len()), Vec::with_capacity(claims.len()));
        for Claim { hold, demand, replaces } in claims {
            if let Some((mode, held)) = replaces {
                // A call that is settled, because its client went or its node was taken for dead, must not be reserved anew.
                if tx
                    .query("SELECT node_id FROM reservations WHERE request_id = $1")
                    .bind(hold.request_id)
                    .optional()
                    .await?
                    .is_none()
                {
                    decisions.push(Err(LedgerError::Unavailable));
                    continue;
                }
                balances.change(hold, *mode, |balance| balance.held.subtract(held));
            }
            let decision = demand.grant(hold.price.as_deref(), &balances.gauges(hold), hold.created_at);
            match (&decision, replaces) {
                (Ok(Grant { amounts, .. }), _) => {
                    if replaces.is_some() {
                        tx.query("DELETE FROM reservations WHERE request_id = $1")
                            .bind(hold.request_id)
                            .execute()
                            .await?;
                    }
                    balances.change(hold, hold.mode, |balance| balance.held.add(amounts));
                    rows.push(self.reservation_row(hold, demand, amounts));
                }
                (Err(_), Some((mode, held))) => balances.change(hold, *mode, |balance| balance.held.add(held)),
                (Err(_), None) => {}
            }
            decisions.push(decision);
        }
        tx.query(sql).bulk(rows).await?;
        Ok(decisions)
    }

    fn reservation_row(&self, hold: &Hold, demand: &Demand, held: &Amounts) -> Vec<Arg> {
        let Amounts { tokens, cost, tool_calls, audio_seconds, .. } = *held;
        let (micros, input) = (cost.parts().0, demand.likely_input.min(demand.input));
        call_row(
            hold,
            args![self.node, tokens, micros, tool_calls, audio_seconds, input, demand.audio_in_s, demand.characters],
        )
    }
}

/// Whoever deletes the reservation writes the usage row, so a retry or a sweep cannot charge twice.
async fn settle<'a>(tx: &mut Tx, settlements: &'a [Settlement]) -> Result<Vec<&'a Settlement>, StoreError> {
    let ids = settlements.iter().map(|settlement| args![settlement.hold.request_id]).collect();
    let release = "DELETE FROM reservations WHERE request_id IN (VALUES {rows})
        RETURNING request_id, EXISTS (SELECT 1 FROM tenants WHERE tenants.id = reservations.tenant_id) AS has_tenant";
    let mut released = tx.query(release).bulk(ids).await?;
    // A call can be admitted just before its tenant is deleted, and then has no ledger to go into.
    released.retain(|row| row.get("has_tenant").unwrap_or(true));
    let mut open = released.iter().map(|row| row.get("request_id")).collect::<Result<HashSet<Id>, _>>()?;
    let settled: Vec<_> = settlements.iter().filter(|settlement| open.remove(&settlement.hold.request_id)).collect();

    if settled.len() < settlements.len() {
        tracing::warn!(
            calls = settlements.len() - settled.len(),
            "some calls were settled already, or never reserved, and stay as they are"
        );
    }

    let sql = "INSERT INTO usage_events (request_id, tenant_id, user_id, key_id, provider, model, mode, created_at, id, error_code,
        cost_picos, input_tokens, cached_input_tokens, cache_write_tokens, long_cache_write_tokens, audio_input_tokens, output_tokens,
        reasoning_tokens, audio_output_tokens, tool_calls, audio_in_s, audio_out_s, characters, estimated) VALUES {rows}";
    let mut tally = Tally::default();
    settled.iter().for_each(|settlement| tally.add(settlement.hold.day_key(), &settlement.totals()));
    tx.query(sql).bulk(settled.iter().copied().map(usage_row).collect()).await?;
    tally.add_to_tables(tx).await?;
    Ok(settled)
}

fn usage_row(Settlement { hold, outcome, cost, .. }: &Settlement) -> Vec<Arg> {
    let charge = &outcome.charge;
    let own = args![
        Id::new(),
        outcome.error_code,
        cost.map(|cost| cost.picos()),
        charge.input_tokens,
        charge.cached_input_tokens,
        charge.cache_write_tokens,
        charge.long_cache_write_tokens,
        charge.audio_input_tokens,
        charge.output_tokens,
        charge.reasoning_tokens,
        charge.audio_output_tokens,
        charge.tool_calls,
        charge.audio_in_s,
        charge.audio_out_s,
        charge.characters,
        charge.estimated
    ];
    call_row(hold, own)
}

/// The columns that a reservation and a usage row share, and then `own`.
fn call_row(hold: &Hold, own: Vec<Arg>) -> Vec<Arg> {
    let Hold { request_id, actor, mode, created_at, .. } = *hold;
    let (tenant, provider, model) = (hold.db.tenant(), hold.provider.as_str(), hold.model.as_str());
    args![request_id, tenant, actor.user_id, actor.key_id, provider, model, mode, created_at]
        .into_iter()
        .chain(own)
        .collect()
}

//! One ledger transaction. The number of statements does not grow with its calls or its tenants.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use super::quota::{Counters, Grant};
use super::reservation::Settlement;
use super::{Demand, Hold, LedgerError};
use crate::audit;
use crate::store::{Arg, Database, Id, Row, StoreError, Timestamp, Tx, args};

pub struct Claim {
    pub hold: Hold,
    pub demand: Demand,
    pub limit: Option<u64>,
}

pub type Decision = Result<Grant, LedgerError>;

pub struct Failure {
    pub cause: StoreError,
    /// Empty unless it was the COMMIT that failed.
    pub decisions: Vec<Decision>,
}

type Accounts = BTreeMap<(Id, Timestamp), Counters>;

pub async fn commit(
    database: &Database,
    node: Id,
    claims: &[Claim],
    settlements: &[Settlement],
) -> Result<Vec<Decision>, Failure> {
    let prepare = async {
        let mut tx = database.begin().await?;
        let holds = claims.iter().map(|claim| &claim.hold).chain(settlements.iter().map(|settlement| &settlement.hold));
        let mut accounts = lock_accounts(&mut tx, holds.map(Hold::account).collect()).await?;
        // Settling first frees room for the claims.
        let settled = settle(&mut tx, &mut accounts, settlements).await?;
        let decisions = reserve(&mut tx, &mut accounts, node, claims).await?;
        save_accounts(&mut tx, accounts).await?;
        audit::append_all(&mut tx, &settled.iter().map(|settlement| &settlement.record).collect::<Vec<_>>()).await?;
        Ok((tx, decisions))
    };
    let (tx, decisions) = prepare.await.map_err(|cause| Failure { cause, decisions: Vec::new() })?;
    match tx.commit().await {
        Ok(()) => Ok(decisions),
        Err(cause) => Err(Failure { cause, decisions }),
    }
}

pub fn read_counters(row: &Row) -> Result<Counters, StoreError> {
    Ok(Counters {
        requests: row.get("requests")?,
        input_tokens: row.get("input_tokens")?,
        output_tokens: row.get("output_tokens")?,
        reserved_tokens: row.get("reserved_tokens")?,
    })
}

/// These row locks are what makes a budget hold across nodes. Taking them in order rules out deadlock.
async fn lock_accounts(tx: &mut Tx, keys: BTreeSet<(Id, Timestamp)>) -> Result<Accounts, StoreError> {
    let sql =
        "INSERT INTO quota_state (tenant_id, period_start, requests, input_tokens, output_tokens, reserved_tokens)
        VALUES {rows} ON CONFLICT (tenant_id, period_start) DO UPDATE SET requests = quota_state.requests RETURNING *";
    let rows = keys.into_iter().map(|(tenant, period)| args![tenant, period, 0_i64, 0_i64, 0_i64, 0_i64]).collect();
    let locked = tx.query(sql).bulk(rows).await?;
    locked.iter().map(|row| Ok(((row.get("tenant_id")?, row.get("period_start")?), read_counters(row)?))).collect()
}

async fn save_accounts(tx: &mut Tx, accounts: Accounts) -> Result<(), StoreError> {
    let sql = "INSERT INTO quota_state (tenant_id, period_start, requests, input_tokens, output_tokens, reserved_tokens)
        VALUES {rows} ON CONFLICT (tenant_id, period_start) DO UPDATE SET requests = excluded.requests,
            input_tokens = excluded.input_tokens, output_tokens = excluded.output_tokens, reserved_tokens = excluded.reserved_tokens";
    let rows = accounts.into_iter().map(|((tenant, period), counters)| {
        args![
            tenant,
            period,
            counters.requests,
            counters.input_tokens,
            counters.output_tokens,
            counters.reserved_tokens
        ]
    });
    tx.query(sql).bulk(rows.collect()).await.map(drop)
}

/// Whoever deletes the reservation writes the usage row, so a retry or a sweep cannot charge twice.
async fn settle<'a>(
    tx: &mut Tx,
    accounts: &mut Accounts,
    settlements: &'a [Settlement],
) -> Result<Vec<&'a Settlement>, StoreError> {
    let ids = settlements.iter().map(|settlement| args![settlement.hold.request_id]).collect();
    let released =
        tx.query("DELETE FROM reservations WHERE request_id IN (VALUES {rows}) RETURNING request_id").bulk(ids).await?;
    let mut open = released.iter().map(|row| row.get("request_id")).collect::<Result<HashSet<Id>, _>>()?;
    let settled: Vec<_> = settlements.iter().filter(|settlement| open.remove(&settlement.hold.request_id)).collect();

    let sql = "INSERT INTO usage_events (request_id, tenant_id, user_id, key_id, provider, model, mode, input_tokens,
        cached_input_tokens, output_tokens, tool_calls, estimated, error_code, created_at, id) VALUES {rows}";
    let rows = settled.iter().map(|Settlement { hold, reserved, outcome, .. }| {
        let charge = outcome.charge;
        accounts.entry(hold.account()).or_default().settle(*reserved, charge.input_tokens, charge.output_tokens);
        let mut row = call_columns(hold);
        row.extend(args![charge.input_tokens, charge.cached_input_tokens, charge.output_tokens, charge.tool_calls]);
        row.extend(args![charge.estimated, outcome.error_code, hold.created_at, Id::new()]);
        row
    });
    tx.query(sql).bulk(rows.collect()).await?;
    Ok(settled)
}

async fn reserve(
    tx: &mut Tx,
    accounts: &mut Accounts,
    node: Id,
    claims: &[Claim],
) -> Result<Vec<Decision>, StoreError> {
    let sql = "INSERT INTO reservations (request_id, tenant_id, user_id, key_id, provider, model, mode, tokens,
        estimated_input, node_id, created_at) VALUES {rows}";
    let (mut decisions, mut rows) = (Vec::with_capacity(claims.len()), Vec::with_capacity(claims.len()));
    for Claim { hold, demand, limit } in claims {
        let decision = accounts.entry(hold.account()).or_default().reserve(*demand, *limit, hold.created_at);
        if let Ok(grant) = decision {
            let mut row = call_columns(hold);
            row.extend(args![grant.tokens, hold.estimated_input.min(grant.tokens), node, hold.created_at]);
            rows.push(row);
        }
        decisions.push(decision);
    }
    tx.query(sql).bulk(rows).await?;
    Ok(decisions)
}

fn call_columns(hold: &Hold) -> Vec<Arg> {
    let Hold { actor, provider, model, .. } = hold;
    args![hold.request_id, hold.db.tenant(), actor.user_id, actor.key_id, provider.as_str(), model.as_str(), hold.mode]
}

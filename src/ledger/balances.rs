//! What is charged and reserved under the budgets of one transaction's calls. A call with no budget reads nothing.

use std::collections::{BTreeMap, BTreeSet};

use super::budget::{Amounts, Gauge};
use super::limits::{Holder, Rule, Span};
use super::reservation::Hold;
use super::totals::{SUMS, Totals};
use super::{Mode, Money};
use crate::store::{Id, Row, StoreError, Timestamp, Tx, args};

/// One holder's period. `Id::NONE` stands for any user, or any key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Account {
    tenant: Id,
    user: Id,
    key: Id,
    holder: Holder,
    span: Span,
    period: (Timestamp, Timestamp),
}

impl Account {
    fn of(hold: &Hold, holder: Holder, span: Span) -> Self {
        Self {
            tenant: hold.db.tenant(),
            user: hold.actor.user_id.filter(|_| holder == Holder::User).unwrap_or(Id::NONE),
            key: hold.actor.key_id.filter(|_| holder == Holder::Key).unwrap_or(Id::NONE),
            holder,
            span,
            period: span.period(hold.created_at),
        }
    }
}

#[derive(Default, Clone, Copy)]
pub struct Balance {
    pub used: Amounts,
    pub held: Amounts,
}

#[derive(Default, Clone)]
pub struct Balances {
    by_account: BTreeMap<(Account, Mode), Balance>,
    /// Of the accounts that were read.
    kinds: BTreeSet<(Holder, Span)>,
}

impl Balances {
    /// The tenants' ledgers must be locked.
    pub async fn read(tx: &mut Tx, holds: impl Iterator<Item = &Hold>) -> Result<Self, StoreError> {
        let mut wanted = BTreeSet::new();
        for hold in holds {
            wanted.extend(hold.budgets.iter().map(|rule| Account::of(hold, rule.holder, rule.span)));
        }
        let (accounts, mut balances) = (Vec::from_iter(wanted), Self::default());
        if accounts.is_empty() {
            return Ok(balances);
        }
        let rows_of = |includes: fn(&Account) -> bool| {
            let chosen = accounts.iter().enumerate().filter(|(_, account)| includes(account));
            chosen
                .map(|(place, &Account { tenant, user, key, span, period, .. })| {
                    args![place, tenant, user, key, period.0, period.1, Id::NONE, span]
                })
                .collect()
        };
        let select = |sums: &str, table: &str, condition: &str| {
            format!(
                "SELECT wanted.column1 AS place, t.mode, {sums} FROM (VALUES {{rows}}) AS wanted CROSS JOIN {table} t
                WHERE t.tenant_id = wanted.column2 AND {condition} GROUP BY wanted.column1, t.mode"
            )
        };
        let key_of = |row: &Row| {
            let account =
                accounts.get(row.get::<u32>("place")? as usize).ok_or(StoreError::Damaged("an account".into()))?;
            Ok::<_, StoreError>((*account, row.get("mode")?))
        };

        let of_tenants = select(&SUMS, "quota_state", "t.span = wanted.column8 AND t.period_start = wanted.column5");
        let mut used = tx
            .query(of_tenants)
            .bulk(rows_of(|account| account.holder == Holder::Tenant && account.span != Span::Now))
            .await?;
        let by_day = |own: &str| {
            select(&SUMS, "usage_days", &format!("{own} AND t.day >= wanted.column5 AND t.day < wanted.column6"))
        };
        let of_users = rows_of(|account| account.holder == Holder::User && account.span != Span::Now);
        used.extend(tx.query(by_day("t.user_id = wanted.column3")).bulk(of_users).await?);
        // A front end's key spends for many users.
        let of_keys = rows_of(|account| account.holder == Holder::Key && account.span != Span::Now);
        used.extend(tx.query(by_day("t.key_id = wanted.column4")).bulk(of_keys).await?);
        for row in used {
            balances.by_account.entry(key_of(&row)?).or_default().used = Totals::read(&row)?.amounts();
        }

        let in_flight = select(
            "COUNT(*) AS requests, CAST(SUM(held_tokens) AS BIGINT) AS tokens, CAST(SUM(held_cost_micros) AS BIGINT) AS micros,
            CAST(SUM(held_tool_calls) AS BIGINT) AS tool_calls, CAST(SUM(held_audio_seconds) AS BIGINT) AS audio_seconds",
            "reservations",
            "t.created_at >= wanted.column5 AND t.created_at < wanted.column6
            AND (wanted.column3 = wanted.column7 OR t.user_id = wanted.column3) AND (wanted.column4 = wanted.column7 OR t.key_id = wanted.column4)",
        );
        for row in tx.query(in_flight).bulk(rows_of(|_| true)).await? {
            balances.by_account.entry(key_of(&row)?).or_default().held = Amounts {
                requests: row.get("requests")?,
                tokens: row.get("tokens")?,
                cost: Money::from_parts(row.get("micros")?, 0),
                tool_calls: row.get("tool_calls")?,
                audio_seconds: row.get("audio_seconds")?,
            };
        }
        for account in accounts {
            balances.kinds.insert((account.holder, account.span));
            for mode in [Mode::Byok, Mode::Managed] {
                balances.by_account.entry((account, mode)).or_default();
            }
        }
        Ok(balances)
    }

    pub fn gauges(&self, hold: &Hold) -> Vec<Gauge> {
        hold.budgets.iter().map(|&rule| self.gauge(hold, rule)).collect()
    }

    /// Changes each balance that was read and that a call in this mode counts in.
    pub fn change(&mut self, hold: &Hold, mode: Mode, change: impl Fn(&mut Balance)) {
        for &(holder, span) in &self.kinds {
            self.by_account.entry((Account::of(hold, holder, span), mode)).and_modify(&change);
        }
    }

    fn gauge(&self, hold: &Hold, rule: Rule) -> Gauge {
        let (account, mut gauge) = (Account::of(hold, rule.holder, rule.span), Gauge { rule, used: 0, held: 0 });
        for mode in [Mode::Byok, Mode::Managed].into_iter().filter(|&mode| rule.covers(mode)) {
            let balance = self.by_account.get(&(account, mode)).copied().unwrap_or_default();
            gauge.used += balance.used.of(rule.meter);
            gauge.held += balance.held.of(rule.meter);
        }
        gauge
    }
}

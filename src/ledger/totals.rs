//! The sums of usage events that budgets and reports read: `quota_state` by tenant, `usage_days` in detail.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use schemars::JsonSchema;
use serde::Serialize;

use super::budget::Amounts;
use super::limits::Span;
use super::{Charge, Mode, Money};
use crate::store::{Arg, Id, Row, StoreError, Timestamp, Tx, args};

pub const COLUMNS: [&str; 10] = [
    "requests",
    "unpriced_requests",
    "input_tokens",
    "cached_input_tokens",
    "output_tokens",
    "tool_calls",
    "audio_in_s",
    "audio_out_s",
    "cost_micros",
    "cost_picos",
];

/// For a SELECT whose rows `Totals::read` takes. PostgreSQL would give each sum a wider type.
pub static SUMS: LazyLock<String> =
    LazyLock::new(|| COLUMNS.map(|column| format!("CAST(SUM({column}) AS BIGINT) AS {column}")).join(", "));
static ADD_TO_PERIODS: LazyLock<String> =
    LazyLock::new(|| adding("quota_state", "tenant_id, span, period_start, mode"));
static ADD_TO_DAYS: LazyLock<String> =
    LazyLock::new(|| adding("usage_days", "tenant_id, user_id, day, key_id, provider, model, mode"));

fn adding(table: &str, key: &str) -> String {
    let sums = COLUMNS.map(|column| format!("{column} = {table}.{column} + excluded.{column}")).join(", ");
    format!(
        "INSERT INTO {table} ({key}, {}) VALUES {{rows}} ON CONFLICT ({key}) DO UPDATE SET {sums}",
        COLUMNS.join(", ")
    )
}

#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Serialize, JsonSchema)]
pub struct Totals {
    pub requests: u64,
    /// Their cost is not in `cost`.
    pub unpriced_requests: i64,
    pub input_tokens: u64,
    pub cached_input_tokens: u64,
    pub output_tokens: u64,
    pub tool_calls: u64,
    pub audio_in_s: u64,
    pub audio_out_s: u64,
    pub cost: Money,
}

impl Totals {
    pub(super) fn of_call(charge: &Charge, cost: Option<Money>) -> Self {
        Self {
            requests: 1,
            unpriced_requests: cost.is_none().into(),
            input_tokens: charge.input_tokens,
            cached_input_tokens: charge.cached_input_tokens,
            output_tokens: charge.output_tokens,
            tool_calls: charge.tool_calls,
            audio_in_s: charge.audio_in_s,
            audio_out_s: charge.audio_out_s,
            cost: cost.unwrap_or_default(),
        }
    }

    pub(super) fn read(row: &Row) -> Result<Self, StoreError> {
        Ok(Self {
            requests: row.get("requests")?,
            unpriced_requests: row.get("unpriced_requests")?,
            input_tokens: row.get("input_tokens")?,
            cached_input_tokens: row.get("cached_input_tokens")?,
            output_tokens: row.get("output_tokens")?,
            tool_calls: row.get("tool_calls")?,
            audio_in_s: row.get("audio_in_s")?,
            audio_out_s: row.get("audio_out_s")?,
            cost: Money::from_parts(row.get("cost_micros")?, row.get("cost_picos")?),
        })
    }

    pub(super) fn add(&mut self, other: &Self) {
        self.requests += other.requests;
        self.unpriced_requests += other.unpriced_requests;
        self.input_tokens += other.input_tokens;
        self.cached_input_tokens += other.cached_input_tokens;
        self.output_tokens += other.output_tokens;
        self.tool_calls += other.tool_calls;
        self.audio_in_s += other.audio_in_s;
        self.audio_out_s += other.audio_out_s;
        self.cost += other.cost;
    }

    pub(super) fn amounts(&self) -> Amounts {
        Amounts {
            requests: self.requests,
            tokens: self.input_tokens + self.output_tokens,
            cost: self.cost,
            tool_calls: self.tool_calls,
            audio_seconds: self.audio_in_s + self.audio_out_s,
        }
    }

    fn after(&self, mut key: Vec<Arg>) -> Vec<Arg> {
        let (micros, picos) = self.cost.parts();
        key.extend(args![self.requests, self.unpriced_requests, self.input_tokens, self.cached_input_tokens]);
        key.extend(args![self.output_tokens, self.tool_calls, self.audio_in_s, self.audio_out_s, micros, picos]);
        key
    }
}

/// A row of `usage_days`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct DayKey {
    pub tenant: Id,
    pub user: Id,
    pub day: Timestamp,
    pub key: Id,
    pub provider: String,
    pub model: String,
    pub mode: Mode,
}

impl DayKey {
    pub fn read(row: &Row, time_column: &str) -> Result<Self, StoreError> {
        Ok(Self {
            tenant: row.get("tenant_id")?,
            user: row.get("user_id")?,
            day: row.get::<Timestamp>(time_column)?.day_start(),
            key: row.optional("key_id")?.unwrap_or(Id::NONE),
            provider: row.get("provider")?,
            model: row.get("model")?,
            mode: row.get("mode")?,
        })
    }
}

/// Rows of both tables, or what is to be added to them.
#[derive(Default)]
pub struct Tally {
    pub periods: BTreeMap<(Id, Span, Timestamp, Mode), Totals>,
    pub days: BTreeMap<DayKey, Totals>,
}

impl Tally {
    pub fn add(&mut self, key: DayKey, totals: &Totals) {
        for span in [Span::Day, Span::Month] {
            self.periods.entry((key.tenant, span, span.period(key.day).0, key.mode)).or_default().add(totals);
        }
        self.days.entry(key).or_default().add(totals);
    }

    pub async fn add_to_tables(self, tx: &mut Tx) -> Result<(), StoreError> {
        let periods = self
            .periods
            .into_iter()
            .map(|((tenant, span, start, mode), totals)| totals.after(args![tenant, span, start, mode]));
        tx.query(ADD_TO_PERIODS.as_str()).bulk(periods.collect()).await?;
        let days = self.days.into_iter().map(|(DayKey { tenant, user, day, key, provider, model, mode }, totals)| {
            totals.after(args![tenant, user, day, key, provider, model, mode])
        });
        tx.query(ADD_TO_DAYS.as_str()).bulk(days.collect()).await.map(drop)
    }
}

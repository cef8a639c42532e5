//! Usage by day, user, key and model, as JSON or CSV.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use chrono::NaiveDate;
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::totals::{SUMS, Totals};
use super::{Ledger, Mode, usage};
use crate::access::{Operator, Permit, can};
use crate::error::ApiError;
use crate::routing::{Description, Routes};
use crate::store::{Id, Row, StoreError, TenantDb, Timestamp};
use crate::wire::{Params, PathId};
use crate::{download, tenants};

const MOST_ROWS: usize = 100_000;
/// In the shape of `usage_days`, with a row or two for each day however many users and models there are.
const TENANT_DAYS: &str =
    "(SELECT *, period_start AS day, CAST(NULL AS TEXT) AS user_id FROM quota_state WHERE span = 'day') AS days";
const GROUPS: [(&str, &str); 6] = [
    ("day", "day"),
    ("user", "user_id"),
    ("key", "key_id"),
    ("provider", "provider"),
    ("model", "model"),
    ("mode", "mode"),
];

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Question {
    group_by: Option<String>,
    month: Option<String>,
    from: Option<NaiveDate>,
    to: Option<NaiveDate>,
    user_id: Option<Id>,
    mode: Option<Mode>,
    #[serde(default)]
    format: Format,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Json,
    Csv,
}

pub fn routes() -> Routes<Arc<Ledger>> {
    let formats = |about: &mut Description| about.gives_any(&["application/json", "text/csv"]);
    Routes::new()
        .get("/v1/usage/report", own, "Report usage")
        .also(formats)
        .get("/admin/tenants/{id}/usage/report", of_tenant, "Report a tenant's usage")
        .also(formats)
}

async fn own(
    State(ledger): State<Arc<Ledger>>,
    permit: Permit<can::ViewUsage>,
    Params(question): Params<Question>,
) -> Result<Response, ApiError> {
    report(&ledger, permit.db(), question).await
}

async fn of_tenant(
    State(ledger): State<Arc<Ledger>>,
    operator: Operator,
    PathId(id): PathId,
    Params(question): Params<Question>,
) -> Result<Response, ApiError> {
    report(&ledger, &tenants::administered(&ledger.store, &operator, id).await?, question).await
}

async fn report(ledger: &Ledger, db: &TenantDb, question: Question) -> Result<Response, ApiError> {
    let mut columns = indexmap::IndexSet::new();
    for name in question.group_by.as_deref().unwrap_or("day").split(',') {
        let unknown = || {
            ApiError::invalid(
                "group_by must be one or more of day, user, key, provider, model and mode, with commas between",
            )
        };
        columns.insert(GROUPS.iter().find(|(own, _)| *own == name.trim()).ok_or_else(unknown)?.1);
    }
    let columns = Vec::from_iter(columns);
    let (start, end) = match (question.from, question.to, &question.month) {
        (None, None, month) => usage::month_of(month.as_deref()).map(|start| (start, start.next_month_start()))?,
        (Some(from), to, None) if to.is_none_or(|to| from <= to) => {
            (Timestamp::start_of(from), to.map_or_else(Timestamp::now, Timestamp::start_of).next_day_start())
        }
        _ => return Err(ApiError::invalid("give either month, or from and a to that is not before it")),
    };
    let (keys, sums) = (columns.join(", "), SUMS.as_str());
    let is_coarse = question.user_id.is_none() && columns.iter().all(|column| ["day", "mode"].contains(column));
    let table = if is_coarse { TENANT_DAYS } else { "usage_days" };
    let sql = format!(
        "SELECT {keys}, {sums} FROM {table} WHERE tenant_id = $1 AND day >= $2 AND day < $3
            AND ($4 IS NULL OR user_id = $4) AND ($5 IS NULL OR mode = $5) GROUP BY {keys} ORDER BY {keys} LIMIT $6"
    );
    let query = db.query(sql).bind(start).bind(end).bind(question.user_id).bind(question.mode.map(<&str>::from));
    let rows = query.bind(MOST_ROWS + 1).all().await?;
    if rows.len() > MOST_ROWS {
        return Err(ApiError::invalid(format_args!(
            "the report has over {MOST_ROWS} rows; ask for fewer days or groups"
        )));
    }
    let lines = rows.iter().map(|row| line(row, &columns)).collect::<Result<Vec<_>, _>>()?;
    Ok(match question.format {
        Format::Json => Json(json!({"object": "list", "data": lines, "has_more": false, "currency": ledger.currency}))
            .into_response(),
        Format::Csv => download::named("usage.csv", download::CSV, csv_of(&columns, &lines)?.into()),
    })
}

fn line(row: &Row, columns: &[&str]) -> Result<Map<String, Value>, StoreError> {
    let mut line = Map::new();
    for &column in columns {
        let value = match column {
            "day" => json!(row.get::<Timestamp>(column)?.date()),
            "key_id" => json!(Some(row.get::<Id>(column)?).filter(|&key| key != Id::NONE)),
            _ => json!(row.get::<String>(column)?),
        };
        line.insert(column.into(), value);
    }
    line.extend(fields_of(Totals::read(row)?));
    Ok(line)
}

fn fields_of(totals: Totals) -> Map<String, Value> {
    if let Value::Object(fields) = json!(totals) { fields } else { Map::new() }
}

fn csv_of(columns: &[&str], lines: &[Map<String, Value>]) -> Result<Vec<u8>, ApiError> {
    let sums = fields_of(Totals::default()).into_iter().map(|(name, _)| name);
    let head = download::csv_head(columns.iter().map(|&name| name.to_owned()).chain(sums).collect())?;
    Ok([head, download::csv_lines(lines.iter().map(|line| line.values().map(download::cell).collect()))?].concat())
}

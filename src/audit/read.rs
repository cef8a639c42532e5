//! Reading the trail.

use axum::Json;
use axum::body::Body;
use axum::response::Response;
use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::verify::{self, Checkpoint, Verdict};
use super::{ActorType, CLEARANCE, Event, TRAIL, erasure, readers};
use crate::access::{Clearance, Permit, can};
use crate::download;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, List, Page, Query, Row, StoreError, TenantDb, Timestamp, days};
use crate::wire::{Params, PathId};

const CSV_COLUMNS: [&str; 8] =
    ["id", "seq", "actor_type", "user_id", "action", "entity_type", "entity_id", "created_at"];

#[derive(Serialize, JsonSchema)]
pub struct Record {
    id: Id,
    seq: i64,
    actor_type: ActorType,
    user_id: Option<Id>,
    action: String,
    entity_type: String,
    entity_id: Id,
    created_at: Timestamp,
    #[serde(flatten)]
    pub details: Map<String, Value>,
}

impl Record {
    /// Without what could quote a document that is beyond `reader`.
    pub fn read_as(db: &TenantDb, reader: &Clearance, row: &Row) -> Result<Self, StoreError> {
        let mut record = Self::read(db, row)?;
        let within_reach = |author: Value| Clearance::deserialize(author).is_ok_and(|author| reader.includes(&author));
        if !record.details.shift_remove(CLEARANCE).is_none_or(within_reach) {
            record.details.retain(|name, _| !["input", "output"].contains(&name.as_str()));
            for side in ["before", "after"] {
                record.details.get_mut(side).and_then(Value::as_object_mut).map(|fields| fields.shift_remove("title"));
            }
            record.details.insert("content_withheld".into(), true.into());
        }
        Ok(record)
    }

    fn cells(&self) -> Vec<String> {
        let own = json!(self);
        CSV_COLUMNS.iter().map(|name| download::cell(&own[name])).chain([json!(self.details).to_string()]).collect()
    }

    fn read(db: &TenantDb, row: &Row) -> Result<Self, StoreError> {
        Ok(Self {
            id: row.get("id")?,
            seq: row.get("seq")?,
            actor_type: row.get("actor_type")?,
            user_id: row.optional("user_id")?,
            action: row.get("action")?,
            entity_type: row.get("entity_type")?,
            entity_id: row.get("entity_id")?,
            created_at: row.get("created_at")?,
            details: erasure::open_details(db, row)?,
        })
    }
}

pub fn routes() -> Routes {
    Routes::new()
        .get("/v1/audit", list, "Search the audit trail")
        .get("/v1/audit/verify", verify, "Verify the audit chain")
        .get("/v1/audit/export", export, "Download the audit trail")
        .also(|about| about.gives_any(&["application/x-ndjson", "text/csv"]))
        .get("/v1/documents/{id}/readers", readers::list, "List who has seen a document")
        .get("/v1/audit/{id}", read, "Read an audit row")
}

/// The record of one model call.
pub async fn of_request(db: &TenantDb, request_id: Id) -> Result<Option<Record>, StoreError> {
    let sql = "SELECT * FROM audit_logs WHERE tenant_id = $1 AND entity_type = 'request' AND entity_id = $2";
    db.query(sql).bind(request_id).optional().await?.map(|row| Record::read(db, &row)).transpose()
}

/// The tools that the agent ran to answer one request.
pub async fn tool_calls_of(db: &TenantDb, request_id: Id) -> Result<Vec<Value>, StoreError> {
    let sql =
        "SELECT * FROM audit_logs WHERE tenant_id = $1 AND entity_type = 'tool_call' AND entity_id = $2 ORDER BY seq";
    let summary = |row: &Row| {
        let mut details = Record::read(db, row)?.details;
        details.retain(|name, _| ["tool", "outcome", "approval_id", "round_id"].contains(&name.as_str()));
        Ok(details.into())
    };
    db.query(sql).bind(request_id).all().await?.iter().map(summary).collect()
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
struct Filter {
    action: Option<String>,
    actor_type: Option<ActorType>,
    user_id: Option<Id>,
    entity_type: Option<String>,
    entity_id: Option<Id>,
    /// The rows in which it was shown.
    document_id: Option<Id>,
    from: Option<Timestamp>,
    /// Not included.
    to: Option<Timestamp>,
}

impl Filter {
    fn query<'a>(&self, db: &'a TenantDb) -> Query<'a> {
        let query = match self.document_id {
            Some(document) => {
                let sql = format!(
                    "{TRAIL} AND seq IN (SELECT seq FROM audit_documents WHERE tenant_id = $1 AND document_id = $2)"
                );
                db.query(sql).bind(document)
            }
            None => db.query(TRAIL),
        };
        // Ids sort by age, so their index narrows the search by time.
        query
            .and("id >=", self.from.map(|from| Id::first_at(from.max(Timestamp::EPOCH).before(days(1)))))
            .and("id <", self.to.map(|to| Id::first_at(to.min(Timestamp::now()).after(days(1)))))
            .and("created_at >=", self.from)
            .and("created_at <", self.to)
            .and("action =", self.action.as_deref())
            .and("actor_type =", self.actor_type.map(<&str>::from))
            .and("user_id =", self.user_id)
            .and("entity_type =", self.entity_type.as_deref())
            .and("entity_id =", self.entity_id)
    }

    async fn page(&self, permit: &Permit<can::ViewAudit>, page: Page) -> Result<List<Record>, StoreError> {
        let rows = self.query(permit.db()).page("id", page).await?;
        rows.try_map(|row| Record::read_as(permit.db(), permit.clearance(), row))
    }
}

async fn list(
    permit: Permit<can::ViewAudit>,
    Params(filter): Params<Filter>,
    page: Page,
) -> Result<Json<List<Record>>, ApiError> {
    Ok(Json(filter.page(&permit, page).await?))
}

#[derive(Default, Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Jsonl,
    Csv,
}

#[derive(Deserialize, JsonSchema)]
struct ExportOptions {
    #[serde(default)]
    format: Format,
}

async fn export(
    permit: Permit<can::ViewAudit>,
    Params(filter): Params<Filter>,
    Params(ExportOptions { format }): Params<ExportOptions>,
) -> Result<Response, ApiError> {
    // Whatever is wrong with the filter must show before the reply starts.
    filter.page(&permit, Page { limit: 1, ..Page::default() }).await?;
    Event::new(permit.actor(), "audit.export", "tenant", permit.db().tenant())
        .with("filter", &filter)
        .commit(permit.db())
        .await?;
    let first = Page { limit: Page::MAX_LIMIT, ..Page::default() };
    let pages = stream::try_unfold((permit, filter, Some(first)), move |(permit, filter, page)| async move {
        let Some(page) = page else { return Ok(None) };
        let List { data, has_more } = filter.page(&permit, page).await?;
        let next = data.last().filter(|_| has_more).map(|last| Page { after: Some(last.id.uuid()), ..page });
        let bytes = match format {
            Format::Jsonl => data.iter().flat_map(|record| format!("{}\n", json!(record)).into_bytes()).collect(),
            Format::Csv => download::csv_lines(data.iter().map(Record::cells))?,
        };
        Ok::<_, ApiError>(Some((bytes, (permit, filter, next))))
    });
    Ok(match format {
        Format::Jsonl => download::named("audit.jsonl", "application/x-ndjson", Body::from_stream(pages)),
        Format::Csv => {
            let head = download::csv_head(CSV_COLUMNS.into_iter().chain(["details"]).map(str::to_owned).collect())?;
            download::named("audit.csv", download::CSV, Body::from_stream(stream::iter([Ok(head)]).chain(pages)))
        }
    })
}

async fn read(permit: Permit<can::ViewAudit>, PathId(id): PathId) -> Result<Json<Record>, ApiError> {
    let row = permit.db().query(TRAIL).and("id =", Some(id)).optional().await?;
    Ok(Json(Record::read_as(
        permit.db(),
        permit.clearance(),
        &row.ok_or_else(|| ApiError::not_found("audit record"))?,
    )?))
}

#[derive(Deserialize, JsonSchema)]
struct Kept {
    checkpoint: Option<Checkpoint>,
}

async fn verify(permit: Permit<can::ViewAudit>, Params(kept): Params<Kept>) -> Result<Json<Verdict>, ApiError> {
    Ok(Json(verify::verify(permit.db(), kept.checkpoint.as_ref()).await?))
}

//! Things that happened which a tenant may want to act on. They hold ids and figures, never personal data.

mod live;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use live::live_routes;

use crate::access::{Caller, Permission};
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{self, Id, List, Page, Query, Row, StoreError, Timestamp, Tx, args};
use crate::wire::{Params, PathId};

pub struct NewEvent {
    pub tenant: Id,
    pub kind: &'static str,
    pub data: Value,
    pub seen_with: Permission,
}

/// In the transaction of the change that they tell of.
pub async fn publish(tx: &mut Tx, events: Vec<NewEvent>) -> Result<(), StoreError> {
    let row = |event: NewEvent| {
        args![
            event.tenant,
            Id::new(),
            event.kind,
            store::Json(event.data),
            event.seen_with.to_string(),
            Timestamp::now()
        ]
    };
    let sql = "INSERT INTO events (tenant_id, id, type, data, seen_with, created_at) VALUES {rows}";
    tx.query(sql).bulk(events.into_iter().map(row).collect()).await.map(drop)
}

#[derive(Serialize, JsonSchema)]
pub struct Published {
    pub id: Id,
    #[serde(rename = "type")]
    pub kind: String,
    data: Value,
    created_at: Timestamp,
}

impl Published {
    pub fn read(row: &Row) -> Result<Self, StoreError> {
        let store::Json(data) = row.get("data")?;
        Ok(Self { id: row.get("id")?, kind: row.get("type")?, data, created_at: row.get("created_at")? })
    }
}

fn seen_by(caller: &Caller) -> Query<'_> {
    let held: Vec<_> = caller.permissions().map(Permission::to_string).collect();
    caller.db().query("SELECT * FROM events WHERE tenant_id = $1").and_in("seen_with", Some(held))
}

pub fn routes() -> Routes {
    Routes::new().get("/v1/events", list, "List events").get("/v1/events/{id}", read, "Read an event")
}

#[derive(Deserialize, JsonSchema)]
struct Filter {
    #[serde(rename = "type")]
    kind: Option<String>,
}

async fn list(caller: Caller, Params(filter): Params<Filter>, page: Page) -> Result<Json<List<Published>>, ApiError> {
    let query = seen_by(&caller).and("type =", filter.kind);
    Ok(Json(query.page("id", page).await?.try_map(Published::read)?))
}

async fn read(caller: Caller, PathId(id): PathId) -> Result<Json<Published>, ApiError> {
    let row = seen_by(&caller).and("id =", Some(id)).optional().await?;
    Ok(Json(Published::read(&row.ok_or_else(|| ApiError::not_found("event"))?)?))
}

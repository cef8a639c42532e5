//! Legal holds. While one is in force, neither retention nor erasure takes what it covers.

use std::sync::Arc;

use axum::Json;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Compliance;
use crate::access::{Permit, can, users};
use crate::audit::Event;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, List, Page, Row, StoreError, TenantDb, Timestamp};
use crate::wire::{JsonBody, Label, PathId};

const REASON: &str = "sealed_reason";
const ALL: &str = "SELECT * FROM legal_holds WHERE tenant_id = $1";

pub fn routes() -> Routes<Arc<Compliance>> {
    Routes::new()
        .get("/v1/legal-holds", list, "List legal holds")
        .post("/v1/legal-holds", create, "Place a legal hold")
        .get("/v1/legal-holds/{id}", read, "Read a legal hold")
        .delete("/v1/legal-holds/{id}", release, "Release a legal hold")
}

#[derive(Serialize, JsonSchema)]
struct Hold {
    id: Id,
    user_id: Option<Id>,
    reason: String,
    created_by: Id,
    created_at: Timestamp,
    released_at: Option<Timestamp>,
}

impl Hold {
    fn read(db: &TenantDb, row: &Row) -> Result<Self, StoreError> {
        let id = row.get("id")?;
        Ok(Self {
            id,
            user_id: row.optional("user_id")?,
            reason: db.open(row, REASON, id)?,
            created_by: row.get("created_by")?,
            created_at: row.get("created_at")?,
            released_at: row.optional("released_at")?,
        })
    }
}

pub fn refusal() -> ApiError {
    ApiError::new(
        axum::http::StatusCode::CONFLICT,
        "legal_hold",
        "a legal hold keeps this data; it must be released first",
    )
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct NewHold {
    user_id: Option<Id>,
    reason: Label,
}

async fn create(permit: Permit<can::ManagePrivacy>, JsonBody(new): JsonBody<NewHold>) -> Result<Json<Hold>, ApiError> {
    let (db, id) = (permit.db(), Id::new());
    if let Some(user) = new.user_id {
        users::find(db, user).await?;
    }
    let sql = "INSERT INTO legal_holds (tenant_id, id, user_id, sealed_reason, created_by, created_at) VALUES ($1, $2, $3, $4, $5, $6) RETURNING *";
    let mut tx = db.begin().await?;
    tx.lock_tenant().await?;
    let query = tx.query(sql).bind(id).bind(new.user_id).bind(db.seal(REASON, id, new.reason.as_str())?);
    let hold = Hold::read(db, &query.bind(permit.user_id()).bind(Timestamp::now()).one().await?)?;
    Event::new(permit.actor(), "legal_hold.create", "legal_hold", id).with("after", &hold).commit_with(tx).await?;
    Ok(Json(hold))
}

async fn list(permit: Permit<can::ManagePrivacy>, page: Page) -> Result<Json<List<Hold>>, ApiError> {
    Ok(Json(permit.db().query(ALL).page("id", page).await?.try_map(|row| Hold::read(permit.db(), row))?))
}

async fn read(permit: Permit<can::ManagePrivacy>, PathId(id): PathId) -> Result<Json<Hold>, ApiError> {
    let row = permit.db().query(ALL).and("id =", Some(id)).optional().await?;
    Ok(Json(Hold::read(permit.db(), &row.ok_or_else(|| ApiError::not_found("legal hold"))?)?))
}

async fn release(permit: Permit<can::ManagePrivacy>, PathId(id): PathId) -> Result<Json<Hold>, ApiError> {
    let sql =
        "UPDATE legal_holds SET released_at = COALESCE(released_at, $3) WHERE tenant_id = $1 AND id = $2 RETURNING *";
    let mut tx = permit.db().begin().await?;
    let row = tx.query(sql).bind(id).bind(Timestamp::now()).optional().await?;
    let hold = Hold::read(permit.db(), &row.ok_or_else(|| ApiError::not_found("legal hold"))?)?;
    if hold.user_id == Some(permit.user_id()) && hold.created_by != permit.user_id() {
        return Err(ApiError::forbidden("this hold is on you, so another person must release it"));
    }
    Event::new(permit.actor(), "legal_hold.release", "legal_hold", id).commit_with(tx).await?;
    Ok(Json(hold))
}

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::{BY_ID, Erasure, Status};
use crate::access::{Caller, Permission, Permit, can};
use crate::compliance::subject::Subject;
use crate::compliance::{Compliance, Service};
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, List, Page, Query, Timestamp};
use crate::tenants::TenantType;
use crate::wire::{OptionalJson, Params, PathId, PathParts};

type Reply = Result<(StatusCode, Json<Erasure>), ApiError>;

pub fn routes() -> Routes<Arc<Compliance>> {
    Routes::new()
        .post("/v1/users/{id}/erase", of_user, "Erase a user")
        .post("/v1/entities/{entity}/{id}/erase", of_record, "Erase a person who is a record")
        .get("/v1/erasures", list, "List erasures")
        .get("/v1/erasures/{id}", read, "Read an erasure, or its certificate")
        .post("/v1/erasures/{id}/confirm", confirm, "Confirm an erasure that waits")
        .post("/v1/erasures/{id}/reject", reject, "Reject or withdraw an erasure that waits")
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Request {
    #[serde(default)]
    confirm: bool,
}

async fn of_user(
    State(compliance): Service,
    caller: Caller,
    PathId(id): PathId,
    OptionalJson(request): OptionalJson<Request>,
) -> Reply {
    ask(&compliance, &caller, Subject::of_user(id), request).await
}

async fn of_record(
    State(compliance): Service,
    permit: Permit<can::ManagePrivacy>,
    PathParts(place): PathParts<(String, Id)>,
    OptionalJson(request): OptionalJson<Request>,
) -> Reply {
    ask(&compliance, &permit, Subject::of_record(place)?, request).await
}

/// An organisation answers for its data, so a member's own request waits for it. In a school, every request does.
async fn ask(compliance: &Compliance, caller: &Caller, subject: Subject, request: Request) -> Reply {
    let (db, values) = (caller.db(), compliance.identify(caller, &subject).await?);
    let starts =
        caller.holds(Permission::ManagePrivacy) && (request.confirm || caller.tenant_type() != TenantType::School);
    if request.confirm {
        caller.permit::<can::ManagePrivacy>()?;
    }
    let mut tx = db.begin().await?;
    tx.lock_tenant().await?;
    // Asking again gives the same one, unless the record has been given new values since.
    let earlier = "SELECT * FROM erasures WHERE tenant_id = $1 AND subject_id = $2
        AND (status IN ('pending', 'running') OR (status = 'completed' AND $3)) ORDER BY id DESC LIMIT 1";
    let insert = "INSERT INTO erasures (tenant_id, id, subject_type, subject_id, status, requested_by, created_at)
        VALUES ($1, $2, $3, $4, 'pending', $5, $6) RETURNING *";
    let (row, is_new) = match tx.query(earlier).bind(subject.id).bind(values.is_empty()).optional().await? {
        Some(row) => (row, false),
        None => {
            let query = tx.query(insert).bind(Id::new()).bind(subject.kind).bind(subject.id).bind(caller.user_id());
            (query.bind(Timestamp::now()).one().await?, true)
        }
    };
    let erasure = Erasure::read(&row)?;
    if starts && erasure.status == Status::Pending {
        return start(compliance, caller, tx, &erasure, &values).await;
    }
    if is_new {
        erasure.event(caller.actor(), "erasure.request").commit_with(tx).await?;
    }
    Ok(reply(erasure))
}

async fn start(
    compliance: &Compliance,
    caller: &Caller,
    tx: crate::store::TenantTx,
    erasure: &Erasure,
    values: &crate::records::PersonalValues,
) -> Reply {
    let _claim = compliance.claim(erasure.id);
    compliance.begin_erasure(caller, tx, erasure, values).await?;
    compliance.try_to_carry_out(caller.db(), erasure.id).await;
    Ok(reply(Erasure::read(&caller.db().query(BY_ID).bind(erasure.id).one().await?)?))
}

fn reply(erasure: Erasure) -> (StatusCode, Json<Erasure>) {
    (if erasure.status == Status::Completed { StatusCode::OK } else { StatusCode::ACCEPTED }, Json(erasure))
}

/// Without privacy.manage, only one's own.
fn visible(caller: &Caller) -> Query<'_> {
    let own = (!caller.holds(Permission::ManagePrivacy)).then(|| caller.user_id());
    caller.db().query("SELECT * FROM erasures WHERE tenant_id = $1").and("subject_id =", own)
}

#[derive(Deserialize, JsonSchema)]
struct Filter {
    status: Option<Status>,
}

async fn list(caller: Caller, Params(filter): Params<Filter>, page: Page) -> Result<Json<List<Erasure>>, ApiError> {
    Ok(Json(visible(&caller).and("status =", filter.status).page("id", page).await?.try_map(Erasure::read)?))
}

async fn read(caller: Caller, PathId(id): PathId) -> Result<Json<Erasure>, ApiError> {
    let row = visible(&caller).and("id =", Some(id)).optional().await?;
    Ok(Json(Erasure::read(&row.ok_or_else(|| ApiError::not_found("erasure"))?)?))
}

fn not_pending() -> ApiError {
    ApiError::conflict("the erasure does not wait for a decision")
}

async fn confirm(State(compliance): Service, permit: Permit<can::ManagePrivacy>, PathId(id): PathId) -> Reply {
    let Json(erasure) = read(Caller::clone(&permit), PathId(id)).await?;
    let values = compliance.identify(&permit, &erasure.subject()).await?;
    let mut tx = permit.db().begin().await?;
    tx.lock_tenant().await?;
    tx.query(BY_ID).bind(id).and("status =", Some(Status::Pending)).optional().await?.ok_or_else(not_pending)?;
    start(&compliance, &permit, tx, &erasure, &values).await
}

async fn reject(caller: Caller, PathId(id): PathId) -> Result<Json<Erasure>, ApiError> {
    let Json(erasure) = read(caller.clone(), PathId(id)).await?;
    if !caller.holds(Permission::ManagePrivacy) {
        caller.check_is_whole()?;
    }
    let mut tx = caller.db().begin().await?;
    tx.lock_tenant().await?;
    let query = tx.query(
        "UPDATE erasures SET status = 'rejected' WHERE tenant_id = $1 AND id = $2 AND status = 'pending' RETURNING *",
    );
    let row = query.bind(id).optional().await?.ok_or_else(not_pending)?;
    erasure.event(caller.actor(), "erasure.reject").commit_with(tx).await?;
    Ok(Json(Erasure::read(&row)?))
}

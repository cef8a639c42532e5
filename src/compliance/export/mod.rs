//! Exports: a zip that is built into the file store a part at a time, and sent from there the same way.

mod archive;
mod contents;

use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::subject::Subject;
use super::{Compliance, Service};
use crate::access::{AccessLevel, Caller, Clearance, Permit, can};
use crate::audit::Event;
use crate::download;
use crate::error::ApiError;
use crate::pii::Mentions;
use crate::routing::{Description, Routes};
use crate::store::{Id, List, Page, Query, Row, StoreError, TenantDb, Timestamp, args, days};
use crate::tenants::Periods;
use crate::wire::{OptionalJson, PathId, PathParts};
use archive::Archive;
use contents::Contents;

const MOST_FOR_A_USER: u64 = 20;
/// One that has written nothing for this long has lost its server.
const LONGEST_SILENCE: Duration = Duration::from_secs(3600);

pub fn routes() -> Routes<Arc<Compliance>> {
    Routes::new()
        .post("/v1/users/{id}/export", of_user, "Export a user's data")
        .also(describe_building)
        .post("/v1/entities/{entity}/{id}/export", of_record, "Export the data of a person who is a record")
        .also(describe_building)
        .post("/v1/tenant/export", of_tenant, "Export the whole tenant")
        .also(describe_building)
        .get("/v1/exports", list, "List your exports")
        .get("/v1/exports/{id}", read, "Read an export")
        .delete("/v1/exports/{id}", delete, "Delete an export")
        .get("/v1/exports/{id}/content", content, "Download an export")
        .also(|about| about.gives_any(&["application/zip"]))
}

fn describe_building(about: &mut Description) {
    about.gives::<Export>();
    about.may_answer("202", "With `wait` false: it is being built");
    about.gives_any(&["application/zip"]);
}

#[derive(Serialize, JsonSchema)]
struct Export {
    id: Id,
    subject_type: String,
    subject_id: Id,
    status: String,
    size_bytes: u64,
    sha256: Option<String>,
    created_at: Timestamp,
    expires_at: Timestamp,
}

impl Export {
    fn read(row: &Row, lifetime: Duration) -> Result<Self, StoreError> {
        let (status, created_at): (String, Timestamp) = (row.get("status")?, row.get("created_at")?);
        let is_dead =
            status == "building" && row.get::<Timestamp>("updated_at")?.after(LONGEST_SILENCE) < Timestamp::now();
        Ok(Self {
            id: row.get("id")?,
            subject_type: row.get("subject_type")?,
            subject_id: row.get("subject_id")?,
            status: if is_dead { "failed".into() } else { status },
            size_bytes: row.get("size_bytes")?,
            sha256: row.optional("checksum")?,
            created_at,
            expires_at: created_at.after(lifetime),
        })
    }
}

fn folder_of(export: Id) -> String {
    format!("exports/{export}")
}

/// The caller's own that have not expired, whether or not the job has purged them yet.
async fn own(caller: &Caller) -> Result<(Query<'_>, Duration), StoreError> {
    let lifetime = days(Periods::of(caller.db()).await?.export_days);
    let query = caller.db().query("SELECT * FROM exports WHERE tenant_id = $1 AND created_by = $2 AND created_at > $3");
    Ok((query.bind(caller.user_id()).bind(Timestamp::now().before(lifetime)), lifetime))
}

async fn find(caller: &Caller, id: Id) -> Result<(Export, Row), ApiError> {
    let (query, lifetime) = own(caller).await?;
    let row = query.and("id =", Some(id)).optional().await?.ok_or_else(|| ApiError::not_found("export"))?;
    Ok((Export::read(&row, lifetime)?, row))
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Request {
    /// False answers at once, with an export to fetch later.
    wait: Option<bool>,
}

async fn of_user(
    State(compliance): Service,
    caller: Caller,
    PathId(id): PathId,
    OptionalJson(request): OptionalJson<Request>,
) -> Result<Response, ApiError> {
    compliance.export(caller, Some(Subject::of_user(id)), request).await
}

async fn of_record(
    State(compliance): Service,
    permit: Permit<can::ManagePrivacy>,
    PathParts(place): PathParts<(String, Id)>,
    OptionalJson(request): OptionalJson<Request>,
) -> Result<Response, ApiError> {
    compliance.export(Caller::clone(&permit), Some(Subject::of_record(place)?), request).await
}

async fn of_tenant(
    State(compliance): Service,
    permit: Permit<can::ManagePrivacy>,
    OptionalJson(request): OptionalJson<Request>,
) -> Result<Response, ApiError> {
    if !permit.clearance().includes(&Clearance { level: AccessLevel::Confidential, categories: None }) {
        return Err(ApiError::forbidden("exporting the tenant needs the confidential level, in every category"));
    }
    compliance.export(Caller::clone(&permit), None, request).await
}

impl Compliance {
    /// With no subject, of the whole tenant.
    async fn export(
        self: Arc<Self>,
        caller: Caller,
        subject: Option<Subject>,
        request: Request,
    ) -> Result<Response, ApiError> {
        let person = match subject {
            Some(subject) => {
                Some((self.mentions_of(caller.db(), &self.identify(&caller, &subject).await?).await?, subject))
            }
            None => None,
        };
        let (db, id) = (caller.db(), Id::new());
        if own(&caller).await?.0.and("status <>", Some("failed")).all().await?.len() as u64 >= MOST_FOR_A_USER {
            return Err(ApiError::conflict(format_args!("you have {MOST_FOR_A_USER} exports; delete one first")));
        }
        let (kind, subject_id) =
            person.as_ref().map_or(("tenant", db.tenant()), |(_, subject)| (&subject.kind, subject.id));
        let sql = "INSERT INTO exports (tenant_id, id, subject_type, subject_id, rights_index, created_by, created_at, updated_at, status, parts, size_bytes)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $7, 'building', 0, 0)";
        let mut tx = db.begin().await?;
        tx.query(sql)
            .bind_all(args![id, kind, subject_id, caller.rights_digest(), caller.user_id(), Timestamp::now()])
            .execute()
            .await?;
        Event::new(caller.actor(), "export.create", "export", id)
            .with("subject_type", kind)
            .with("subject_id", subject_id)
            .commit_with(tx)
            .await?;

        let (builder, maker) = (Arc::clone(&self), caller.clone());
        let build = Box::pin(async move { builder.build(&maker, id, person).await });
        if request.wait == Some(false) {
            self.tasks.spawn_until_stopped(async { drop(build.await) });
            return Ok((StatusCode::ACCEPTED, Json(find(&caller, id).await?.0)).into_response());
        }
        build.await?;
        self.send(&caller, id).await
    }

    async fn build(&self, caller: &Caller, id: Id, person: Option<(Mentions, Subject)>) -> Result<(), ApiError> {
        let (db, archive) = (caller.db(), Archive::new(&self.blobs, caller.db(), id));
        let built = async { Box::pin(Contents::new(self, caller, id, person, archive).await?.write()).await }.await;
        if let Err(error) = &built {
            tracing::error!(export = %id, "cannot build an export: {error}");
            self.void_export(db, id).await?;
        }
        built
    }

    async fn send(&self, caller: &Caller, id: Id) -> Result<Response, ApiError> {
        let (export, row) = find(caller, id).await?;
        if export.status != "ready" {
            return Err(ApiError::conflict(format_args!("the export's status is {}", export.status)));
        }
        if row.get::<Vec<u8>>("rights_index")? != caller.rights_digest() {
            return Err(ApiError::forbidden("the export was made with other rights than you have now; make a new one"));
        }
        let (blobs, db) = (self.blobs.clone(), caller.db().clone());
        if blobs.count_in(&db, &folder_of(id)).await? < row.get("parts")? {
            return Err(ApiError::conflict("the export's file is gone, as it is after a restore; make a new one"));
        }
        Event::new(caller.actor(), "export.download", "export", id).commit(&db).await?;
        let parts = stream::iter(0..row.get::<u32>("parts")?).then(move |part| {
            let (blobs, db) = (blobs.clone(), db.clone());
            async move { blobs.get(&db, &format!("{}/{part}", folder_of(id))).await }
        });
        let mut response = download::named(&format!("export-{id}.zip"), "application/zip", Body::from_stream(parts));
        response.headers_mut().insert(header::CONTENT_LENGTH, export.size_bytes.into());
        response
            .headers_mut()
            .insert("x-portaria-export-id", HeaderValue::try_from(id.to_string()).map_err(ApiError::internal)?);
        Ok(response)
    }

    /// Counts the exports from before `cutoff`, and with `removes` deletes them.
    pub(super) async fn drop_exports(
        &self,
        db: &TenantDb,
        cutoff: Timestamp,
        removes: bool,
    ) -> Result<u64, StoreError> {
        let due =
            db.query("SELECT id FROM exports WHERE tenant_id = $1 AND created_at <= $2").bind(cutoff).all().await?;
        for row in due.iter().filter(|_| removes) {
            self.drop_export(db, row.get("id")?).await?;
        }
        Ok(due.len() as u64)
    }

    async fn drop_export(&self, db: &TenantDb, id: Id) -> Result<(), StoreError> {
        self.void_export(db, id).await?;
        db.delete_all("exports WHERE tenant_id = $1 AND id = $2", "id", &[id.into()]).await.map(drop)
    }

    /// Marked first, so that one which is still being built stops and clears up after itself.
    async fn void_export(&self, db: &TenantDb, id: Id) -> Result<(), StoreError> {
        let mut tx = db.begin().await?;
        tx.query("UPDATE exports SET status = 'failed' WHERE tenant_id = $1 AND id = $2").bind(id).execute().await?;
        tx.commit().await?;
        self.blobs.delete_folder(db.tenant(), &folder_of(id)).await
    }
}

async fn list(caller: Caller, page: Page) -> Result<Json<List<Export>>, ApiError> {
    let (query, lifetime) = own(&caller).await?;
    Ok(Json(query.page("id", page).await?.try_map(|row| Export::read(row, lifetime))?))
}

async fn read(caller: Caller, PathId(id): PathId) -> Result<Json<Export>, ApiError> {
    Ok(Json(find(&caller, id).await?.0))
}

async fn content(State(compliance): Service, caller: Caller, PathId(id): PathId) -> Result<Response, ApiError> {
    compliance.send(&caller, id).await
}

async fn delete(State(compliance): Service, caller: Caller, PathId(id): PathId) -> Result<Json<Value>, ApiError> {
    find(&caller, id).await?;
    compliance.drop_export(caller.db(), id).await?;
    Event::new(caller.actor(), "export.delete", "export", id).commit(caller.db()).await?;
    Ok(Json(json!({"id": id, "deleted": true})))
}

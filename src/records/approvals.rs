//! Changes that wait for a person. One is tried when it is asked for, to show what it does, and run again when it
//! is approved. It stands only if it then does exactly the same.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::approval_settings::Settings;
use super::desk::Desk;
use super::order::{self, Order, Reason};
use super::work::{Effects, Work};
use super::{Records, Service};
use crate::access::{AccessError, Permission, Verb, can};
use crate::audit::{ActorType, Event};
use crate::error::ApiError;
use crate::packs::{Field, Type, values};
use crate::routing::Routes;
use crate::store::{Id, List, Page, Query, Row, StoreError, TenantDb, Timestamp, text_column};
use crate::wire::{OptionalJson, Params, PathId};

const ORDER: &str = "sealed_order";
const CHANGES: &str = "sealed_changes";
const COMMENT: &str = "sealed_comment";
const BY_ID: &str = "SELECT * FROM approvals WHERE tenant_id = $1 AND id = $2";
const MOST_PENDING: u64 = 2000;
const CHANGES_IN_A_LIST: usize = 20;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema, strum::IntoStaticStr, strum::EnumString)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
enum Status {
    Pending,
    Approved,
    Rejected,
    Stale,
}
text_column!(Status);

#[derive(PartialEq, Serialize, Deserialize, JsonSchema)]
struct Proposal {
    changes: Vec<Value>,
    /// What will leave for an integration.
    sends: Vec<Value>,
}

impl Proposal {
    fn of(effects: &Effects) -> Self {
        let sends =
            effects.deliveries.iter().map(|delivery| json!({"type": delivery.channel, "content": delivery.parcel}));
        Self { changes: effects.changes.iter().map(|change| json!(change)).collect(), sends: sends.collect() }
    }
}

#[derive(Serialize, JsonSchema)]
pub struct Approval {
    pub id: Id,
    entity_type: String,
    pub entity_id: Id,
    action: String,
    reason: String,
    status: Status,
    #[serde(flatten)]
    proposal: Proposal,
    change_count: usize,
    requested_by: Id,
    by_agent: bool,
    approved_by: Option<Id>,
    decided_by: Option<Id>,
    comment: Option<String>,
    created_at: Timestamp,
    decided_at: Option<Timestamp>,
}

impl Approval {
    pub fn read(db: &TenantDb, row: &Row) -> Result<Self, StoreError> {
        let (id, status, decided_by) = (row.get("id")?, row.get("status")?, row.optional("decided_by")?);
        let proposal: Proposal = db.open_json(row, CHANGES, id)?;
        Ok(Self {
            id,
            entity_type: row.get("entity_type")?,
            entity_id: row.get("entity_id")?,
            action: row.get("action")?,
            reason: row.get("reason")?,
            status,
            change_count: proposal.changes.len(),
            proposal,
            requested_by: row.get("requested_by")?,
            by_agent: row.get("by_agent")?,
            approved_by: decided_by.filter(|_| status == Status::Approved),
            decided_by,
            comment: db.open_optional(row, COMMENT, id)?,
            created_at: row.get("created_at")?,
            decided_at: row.optional("decided_at")?,
        })
    }

    /// Without the changes to records that this caller may not read.
    pub fn shown_to(mut self, desk: &Desk) -> Self {
        let readable = desk.readable_names();
        self.proposal.changes.retain(|change| readable.contains(&change["entity"].as_str().unwrap_or_default()));
        self
    }

    /// Replaces what `work` would do with a request to do it. Asking again gives the one that already waits.
    pub async fn ask(work: &mut Work<'_>, desk: &Desk, order: Order, reason: Reason) -> Result<Self, ApiError> {
        let (db, user, proposal) = (desk.db(), desk.caller.user_id(), Proposal::of(&std::mem::take(&mut work.effects)));
        let changed = proposal.changes.iter().filter(|change| change["version"] != 0);
        let versions = Vec::from_iter(changed.map(|change| [&change["id"], &change["version"]]));
        let asked = json!([user, order.entity, order.operation, order.id, order.input, versions]);
        let index = db.cipher().digest("order", asked.to_string().as_bytes());
        let same =
            work.tx.query("SELECT * FROM approvals WHERE tenant_id = $1 AND status = 'pending' AND order_index = $2");
        if let Some(row) = same.bind(index).optional().await? {
            return Ok(Self::read(db, &row)?);
        }
        let own =
            "SELECT COUNT(*) AS count FROM approvals WHERE tenant_id = $1 AND status = 'pending' AND requested_by = $2";
        if work.tx.query(own).bind(user).one().await?.get::<u64>("count")? >= MOST_PENDING {
            return Err(ApiError::conflict(format_args!("{MOST_PENDING} of your requests already wait for approval")));
        }

        let (id, entity_id, reason) = (Id::new(), order.id.unwrap_or(order.first_new_id), <&str>::from(reason));
        let sql = "INSERT INTO approvals (tenant_id, id, entity_type, entity_id, action, reason, sealed_order, sealed_changes,
                order_index, status, requested_by, by_agent, created_at)
            VALUES ($1, $2, $3, $4, $5, $6, $7, $8, $9, 'pending', $10, $11, $12) RETURNING *";
        let query =
            work.tx.query(sql).bind(id).bind(order.entity.as_str()).bind(entity_id).bind(order.operation.as_str());
        let query =
            query.bind(reason).bind(db.seal_json(ORDER, id, &order)?).bind(db.seal_json(CHANGES, id, &proposal)?);
        let approval =
            Self::read(db, &query.bind(index).bind(user).bind(desk.by_agent).bind(Timestamp::now()).one().await?)?;
        approval.announce(work, "hil.pending", "approval.request", json!({"reason": reason}))?;
        Ok(approval)
    }

    fn announce(
        &self,
        work: &mut Work<'_>,
        event: &'static str,
        action: &'static str,
        mut data: Value,
    ) -> Result<(), ApiError> {
        (data["approval_id"], data["action"]) = (json!(self.id), json!(self.action));
        let seen_with = work.entity(&self.entity_type)?.permission(Verb::Read);
        let subject = json!({"entity_type": self.entity_type, "entity_id": self.entity_id, "action": self.action});
        work.audited.push(Event::new(work.actor, action, "approval", self.id).with("subject", subject));
        work.publish_for(seen_with, event, (&self.entity_type, self.entity_id), data);
        Ok(())
    }
}

/// Whoever decides must know who asked, and may have no right to list users.
#[derive(Serialize, JsonSchema)]
struct NamedApproval {
    #[serde(flatten)]
    approval: Approval,
    requester_name: String,
}

impl NamedApproval {
    /// From a row of `visible`.
    fn read(desk: &Desk, row: &Row) -> Result<Self, StoreError> {
        let approval = Approval::read(desk.db(), row)?.shown_to(desk);
        let name = desk.db().open_optional(row, "sealed_name", approval.requested_by)?;
        Ok(Self { approval, requester_name: name.unwrap_or_default() })
    }
}

pub fn routes() -> Routes<Arc<Records>> {
    Routes::new()
        .get("/v1/approvals", list, "List approvals")
        .get("/v1/approvals/{id}", read, "Read an approval")
        .post("/v1/approvals/{id}/approve", approve, "Approve a change")
        .post("/v1/approvals/{id}/reject", reject, "Reject or withdraw a change")
}

/// One's own, and for someone who decides, all those on records that they may read.
fn visible(desk: &Desk) -> Query<'_> {
    let readable = desk.readable_names();
    let own = (!desk.caller.holds(Permission::DecideApprovals)).then(|| desk.caller.user_id());
    let sql = "SELECT *, (SELECT sealed_name FROM users WHERE tenant_id = $1 AND id = requested_by) AS sealed_name
        FROM approvals WHERE tenant_id = $1";
    desk.db().query(sql).and_in("entity_type", Some(readable)).and("requested_by =", own)
}

#[derive(Deserialize, JsonSchema)]
struct Filter {
    status: Option<Status>,
    entity_type: Option<String>,
    entity_id: Option<Id>,
}

async fn list(desk: Desk, Params(filter): Params<Filter>, page: Page) -> Result<Json<List<NamedApproval>>, ApiError> {
    let query = visible(&desk).and("status =", filter.status).and("entity_type =", filter.entity_type);
    let rows = query.and("entity_id =", filter.entity_id).page("id", page).await?;
    let shortened = |row: &Row| {
        let mut named = NamedApproval::read(&desk, row)?;
        named.approval.proposal.changes.truncate(CHANGES_IN_A_LIST);
        Ok::<_, StoreError>(named)
    };
    Ok(Json(rows.try_map(shortened)?))
}

async fn find(desk: &Desk, id: Id) -> Result<Row, ApiError> {
    visible(desk).and("id =", Some(id)).optional().await?.ok_or_else(|| ApiError::not_found("approval"))
}

async fn read(desk: Desk, PathId(id): PathId) -> Result<Json<NamedApproval>, ApiError> {
    Ok(Json(NamedApproval::read(&desk, &find(&desk, id).await?)?))
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Decision {
    #[serde(default)]
    comment: Value,
}

async fn approve(
    State(records): Service,
    desk: Desk,
    PathId(id): PathId,
    OptionalJson(decision): OptionalJson<Decision>,
) -> Result<Json<Approval>, ApiError> {
    desk.caller.permit::<can::DecideApprovals>()?;
    if desk.by_agent {
        return Err(ApiError::forbidden("only a person can approve"));
    }
    let row = find(&desk, id).await?;
    let (approval, order) = (Approval::read(desk.db(), &row)?, desk.db().open_json::<Order>(&row, ORDER, id)?);
    check_pending(approval.status)?;
    desk.authorise(&order.entity, &order.operation)?;
    if approval.requested_by == desk.caller.user_id() && !Settings::of(&desk.caller).await?.allow_self_approval {
        return Err(ApiError::forbidden("you asked for this, so another person must approve it"));
    }
    // It runs with the asker's rights, as they are now.
    let prepared = async {
        let asker = match records.authenticator.colleague(&desk.caller, approval.requested_by).await {
            Err(AccessError::InactiveUser) => return Err(ApiError::conflict("the person who asked is inactive")),
            asker => records.desk(asker?, approval.by_agent).await?,
        };
        Ok((records.statement_for(&asker, &order).await?, asker))
    };
    let prepared = prepared.await;

    let mut work = begin_deciding(&records, &desk, id).await?;
    (work.author, work.approval) = (Some(approval.requested_by), Some(id));
    let obstacle = match prepared {
        Ok((statement, asker)) => order::execute(&mut work, &asker, &order, statement).await.err(),
        Err(error) => Some(error),
    };
    let obstacle = match obstacle {
        Some(error) if error.is_the_servers_fault() => return Err(error),
        Some(error) => error.to_string(),
        None if Proposal::of(&work.effects) != approval.proposal => "the records have changed".to_owned(),
        None => return decide(work, &desk, id, Status::Approved, decision).await,
    };
    work.effects = Effects::default();
    drop(decide(work, &desk, id, Status::Stale, decision).await?);
    Err(ApiError::conflict(format_args!(
        "this can no longer be done as it was asked for, and nothing was changed: {obstacle}"
    )))
}

/// Whoever asked can withdraw their request.
async fn reject(
    State(records): Service,
    desk: Desk,
    PathId(id): PathId,
    OptionalJson(decision): OptionalJson<Decision>,
) -> Result<Json<Approval>, ApiError> {
    let is_own =
        async { Ok::<_, ApiError>(find(&desk, id).await?.get::<Id>("requested_by")? == desk.caller.user_id()) };
    let decides = desk.caller.holds(Permission::DecideApprovals) && desk.caller.actor().kind != ActorType::Agent;
    match is_own.await {
        Err(error) if decides || error.is_the_servers_fault() => Err(error),
        Ok(false) | Err(_) if !decides => Err(AccessError::Lacks(Permission::DecideApprovals).into()),
        _ => decide(begin_deciding(&records, &desk, id).await?, &desk, id, Status::Rejected, decision).await,
    }
}

fn check_pending(status: Status) -> Result<(), ApiError> {
    match status {
        Status::Pending => Ok(()),
        other => Err(ApiError::conflict(format_args!("it is already {}", <&str>::from(other)))),
    }
}

async fn begin_deciding<'a>(records: &'a Records, desk: &Desk, id: Id) -> Result<Work<'a>, ApiError> {
    let mut work = records.begin(desk.db(), desk.actor()).await?;
    check_pending(work.tx.query(BY_ID).bind(id).one().await?.get("status")?)?;
    Ok(work)
}

async fn decide(
    mut work: Work<'_>,
    desk: &Desk,
    id: Id,
    status: Status,
    decision: Decision,
) -> Result<Json<Approval>, ApiError> {
    let comment = values::one(&Field::of(Type::Text), decision.comment, "comment")?;
    let comment = comment.as_str().map(|comment| desk.db().seal(COMMENT, id, comment)).transpose()?;
    let sql = "UPDATE approvals SET status = $3, decided_by = $4, sealed_comment = $5, decided_at = $6
        WHERE tenant_id = $1 AND id = $2 RETURNING *";
    let query = work.tx.query(sql).bind(id).bind(status).bind(desk.caller.user_id()).bind(comment);
    let approval = Approval::read(desk.db(), &query.bind(Timestamp::now()).one().await?)?;
    let action = match status {
        Status::Approved => "approval.approve",
        Status::Rejected => "approval.reject",
        Status::Pending | Status::Stale => "approval.stale",
    };
    approval.announce(&mut work, "hil.resolved", action, json!({"outcome": status}))?;
    work.commit().await?;
    Ok(Json(approval.shown_to(desk)))
}

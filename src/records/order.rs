//! Every change comes in as an order, from REST or a tool, and either happens or waits for a person.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::approvals::Approval;
use super::desk::{Desk, Permitted};
use super::finance::Statement;
use super::record::Record;
use super::work::Work;
use super::{Records, actions, equipment, finance, writes};
use crate::access::Verb;
use crate::error::ApiError;
use crate::packs::{Action, Subject, WRITES, values};
use crate::store::{Id, Timestamp};

/// Stored with its approval, so new fields need defaults.
#[derive(Serialize, Deserialize)]
pub struct Order {
    pub entity: String,
    /// `create`, `update`, `delete`, `restore`, or an action.
    pub operation: String,
    pub id: Option<Id>,
    /// The version that the asker saw.
    pub version: Option<u32>,
    pub input: Map<String, Value>,
    /// Fields that a flow has worked out, such as a draft and its confidence.
    pub derived: Map<String, Value>,
    pub at: Timestamp,
    pub first_new_id: Id,
}

pub enum Done {
    Record(Box<Record>),
    Report(Value),
}

pub enum Outcome {
    Done(Done),
    Waiting(Box<Approval>),
}

/// Why an order waits.
#[derive(Clone, Copy, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum Reason {
    Agent,
    Flow,
    LowConfidence,
    Pack,
    UntrustedPack,
}

impl Order {
    /// Takes the version out of the input.
    pub fn new(entity: &str, operation: &str, id: Option<Id>, mut input: Map<String, Value>) -> Result<Self, ApiError> {
        let version = id.and_then(|_| input.shift_remove("version")).unwrap_or_default();
        Ok(Self {
            entity: entity.to_owned(),
            operation: operation.to_owned(),
            id,
            version: serde_json::from_value(version)
                .map_err(|_| values::invalid("version", "expected a whole number"))?,
            input,
            derived: Map::new(),
            at: Timestamp::now(),
            first_new_id: Id::new(),
        })
    }

    pub fn is(&self, entity: &str, operation: &str) -> bool {
        self.entity == entity && self.operation == operation
    }

    pub fn argument(&self, name: &str) -> &Value {
        self.input.get(name).unwrap_or(&Value::Null)
    }
}

impl Desk {
    /// The action too, if the operation is one.
    pub(super) fn authorise(
        &self,
        entity: &str,
        operation: &str,
    ) -> Result<(Permitted, Option<&'static Action>), ApiError> {
        let verb = if matches!(operation, "delete" | "restore") { Verb::Delete } else { Verb::Write };
        let entity = self.entity(entity, verb)?;
        if WRITES.contains(&operation) {
            return Ok((entity, None));
        }
        let action = entity.0.actions.get(operation).ok_or_else(|| ApiError::not_found("action"))?;
        action.needs.iter().try_for_each(|needed| self.check(&entity, needed))?;
        self.channels(&entity, &action.integrations)?;
        Ok((entity, Some(action)))
    }
}

impl Records {
    pub(super) async fn submit(&self, desk: &Desk, order: Order) -> Result<Outcome, ApiError> {
        match order.is("cobrancas", "collect_due") && order.id.is_none() {
            true => self.collect_due(desk, order).await.map(|report| Outcome::Done(Done::Report(report))),
            false => self.submit_one(desk, order).await,
        }
    }

    pub(super) async fn submit_one(&self, desk: &Desk, mut order: Order) -> Result<Outcome, ApiError> {
        let (entity, action) = desk.authorise(&order.entity, &order.operation)?;
        if order.id.is_some()
            == (order.operation == "create" || action.is_some_and(|action| action.on == Subject::Collection))
        {
            return Err(ApiError::not_found(if order.id.is_some() {
                "action on a record"
            } else {
                "action on a collection"
            }));
        }
        if let Some(action) = action {
            order.input = values::whole(&action.arguments, order.input, "")?;
        }
        let pack = self.catalog.pack(&entity.pack);
        let calls_out = action.is_some_and(|action| !action.integrations.is_empty());
        let reason = (desk.by_agent.then_some(Reason::Agent))
            .or(entity.approval.contains(&order.operation).then_some(Reason::Pack))
            .or((calls_out && pack.is_none_or(|pack| !pack.trusted)).then_some(Reason::UntrustedPack));
        let reason = reason.or(self.prepare_flow(desk, &mut order).await?);
        let statement = self.statement_for(desk, &order).await?;

        let mut work = self.begin(desk.db(), desk.actor()).await?;
        let done = execute(&mut work, desk, &order, statement).await?;
        let outcome = match reason.filter(|_| !work.effects.changes.is_empty()) {
            Some(reason) => Outcome::Waiting(Box::new(Approval::ask(&mut work, desk, order, reason).await?)),
            None => Outcome::Done(done),
        };
        work.commit().await?;
        Ok(outcome)
    }
}

/// Leaves what the order does in `work`, unwritten.
pub async fn execute(
    work: &mut Work<'_>,
    desk: &Desk,
    order: &Order,
    statement: Option<Statement>,
) -> Result<Done, ApiError> {
    let (entity, action) = desk.authorise(&order.entity, &order.operation)?;
    work.start_from(order.at, order.first_new_id);
    let record = match (order.id, statement) {
        (Some(id), _) => {
            let found = work
                .find(&entity.name, id)
                .await?
                .filter(|record| record.deleted.is_none() || order.operation == "restore");
            let mut record = found.ok_or_else(|| ApiError::not_found("record"))?;
            if let Some(seen) = order.version.filter(|&seen| seen != record.version) {
                let now = record.version;
                return Err(ApiError::conflict(format_args!(
                    "version: the record is at {now}, not {seen}; read it again"
                )));
            }
            match (order.operation.as_str(), action) {
                (_, Some(action)) => actions::run(work, desk, &mut record, action, order).await?,
                ("delete", _) => writes::delete(work, &mut record, desk.catalog.entities()).await?,
                ("restore", _) => writes::restore(work, &mut record).await?,
                _ => writes::update(work, &mut record, desk.custom_fields(&entity), order.input.clone()).await?,
            }
            record
        }
        (None, Some(statement)) => finance::reconcile(work, order, statement).await?,
        (None, None) if order.is("alerts", "scan") => return equipment::scan(work).await.map(Done::Report),
        (None, None) if order.is("pagamentos", "read_boleto") => finance::add_bill(work, order)?,
        (None, None) => writes::create(work, entity.0, desk.custom_fields(&entity), order.input.clone()).await?,
    };
    match work.clashes().await?.pop() {
        Some((_, clash)) => Err(clash),
        None => Ok(Done::Record(Box::new(record))),
    }
}

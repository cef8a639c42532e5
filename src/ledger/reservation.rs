//! A call's claim on the budget, from before it is made until it is charged.

use serde::Serialize;
use tokio::sync::oneshot;

use super::quota::Grant;
use super::writer::Writer;
use crate::access::Caller;
use crate::audit::{Actor, Event, SealedEvent};
use crate::store::{Id, StoreError, TenantDb, Timestamp, text_column};

/// Whose provider key pays.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, strum::IntoStaticStr, strum::EnumString)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Mode {
    Byok,
    Managed,
}
text_column!(Mode);

/// Who is calling what: the part of a usage row that is known beforehand.
#[derive(Clone)]
pub struct Hold {
    pub(super) db: TenantDb,
    pub(super) request_id: Id,
    pub(super) actor: Actor,
    pub(super) provider: String,
    pub(super) model: String,
    pub(super) mode: Mode,
    /// What is charged if the server dies during the call.
    pub(super) estimated_input: u64,
    pub(super) created_at: Timestamp,
}

impl Hold {
    pub fn new(caller: &Caller, provider: &str, model: &str, mode: Mode, estimated_input: u64) -> Self {
        Self {
            db: caller.db().clone(),
            request_id: caller.request_id(),
            actor: caller.actor(),
            provider: provider.to_owned(),
            model: model.to_owned(),
            mode,
            estimated_input,
            created_at: Timestamp::now(),
        }
    }

    /// A call is charged to the month in which it began.
    pub(super) fn account(&self) -> (Id, Timestamp) {
        (self.db.tenant(), self.created_at.month_start())
    }

    fn event(&self, action: &'static str) -> Event {
        Event::new(self.actor, action, "request", self.request_id)
            .with("provider", &self.provider)
            .with("model", &self.model)
    }
}

#[derive(Debug, Default, Clone, Copy)]
pub struct Charge {
    pub input_tokens: u64,
    /// The part of `input_tokens` that the provider read from its cache.
    pub cached_input_tokens: u64,
    pub output_tokens: u64,
    pub tool_calls: u64,
    /// Counted here, because the provider reported no usage.
    pub estimated: bool,
}

#[derive(Debug, Clone, Copy)]
pub struct Outcome {
    pub charge: Charge,
    pub error_code: Option<&'static str>,
}

pub(super) struct Settlement {
    pub hold: Hold,
    pub reserved: u64,
    pub outcome: Outcome,
    pub record: SealedEvent,
}

impl Settlement {
    fn new(hold: Hold, reserved: u64, outcome: Outcome, event: Event) -> Result<Self, StoreError> {
        let record = event.with("error_code", outcome.error_code).seal(&hold.db)?;
        Ok(Self { hold, reserved, outcome, record })
    }

    /// For a call of which nothing is known but its reservation.
    pub fn unfinished(hold: Hold, reserved: u64, charge: Charge, error_code: &'static str) -> Result<Self, StoreError> {
        let event = hold.event("chat.completion");
        Self::new(hold, reserved, Outcome { charge, error_code: Some(error_code) }, event)
    }
}

/// Settles exactly once: by `settle`, or on drop as a call that was never made.
pub struct Reservation {
    hold: Option<Hold>,
    grant: Grant,
    writer: Writer,
}

impl Reservation {
    pub(super) fn new(hold: Hold, grant: Grant, writer: Writer) -> Self {
        Self { hold: Some(hold), grant, writer }
    }

    pub fn output_per_choice(&self) -> u64 {
        self.grant.output_per_choice
    }

    /// Our own guess must not be what overspends a quota.
    pub fn confine(&self, estimate: Charge) -> Charge {
        let input_tokens = estimate.input_tokens.min(self.grant.tokens);
        Charge { input_tokens, output_tokens: estimate.output_tokens.min(self.grant.tokens - input_tokens), ..estimate }
    }

    /// Queues the usage row and its audit record at once, whether or not the result is waited for.
    pub fn settle(mut self, outcome: Outcome, action: &'static str, describe: impl FnOnce(Event) -> Event) -> Settling {
        let (done, committed) = oneshot::channel();
        if let Some(hold) = self.hold.take() {
            let event = describe(hold.event(action));
            self.writer.settle(Settlement::new(hold, self.grant.tokens, outcome, event), Some(done));
        }
        Settling(committed)
    }
}

pub struct Settling(oneshot::Receiver<()>);

impl Settling {
    /// Ends at the commit, or when the writer has put the rows aside to try again.
    pub async fn wait(self) {
        let _ = self.0.await;
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        if let Some(hold) = self.hold.take() {
            self.writer.settle(
                Settlement::unfinished(hold, self.grant.tokens, Charge::default(), "client_disconnected"),
                None,
            );
        }
    }
}

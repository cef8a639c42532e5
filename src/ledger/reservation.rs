//! A call's claim on the budget, from before it is made until it is charged.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::batch::Claim;
use super::budget::Grant;
use super::limits::Rule;
use super::prices::Price;
use super::rate::TokenPace;
use super::totals::{DayKey, Totals};
use super::writer::Writer;
use super::{Demand, LedgerError, Money, Payee};
use crate::audit::{Actor, Event, SealedEvent};
use crate::store::{Id, Row, StoreError, TenantDb, Timestamp, text_column};

/// Whose provider key pays.
#[derive(
    Debug,
    Clone,
    Copy,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Serialize,
    Deserialize,
    JsonSchema,
    strum::IntoStaticStr,
    strum::EnumString,
)]
#[serde(rename_all = "lowercase")]
#[strum(serialize_all = "lowercase")]
pub enum Mode {
    Byok,
    Managed,
}
text_column!(Mode);

/// Who is calling what: the part of a usage row that is known beforehand.
#[derive(Clone)]
pub(super) struct Hold {
    pub db: TenantDb,
    pub request_id: Id,
    pub actor: Actor,
    pub provider: String,
    pub model: String,
    pub mode: Mode,
    pub price: Option<Box<Price>>,
    pub budgets: Vec<Rule>,
    /// A call is charged to the day and month in which it began.
    pub created_at: Timestamp,
}

impl Hold {
    pub fn day_key(&self) -> DayKey {
        DayKey {
            tenant: self.db.tenant(),
            user: self.actor.user_id.unwrap_or(Id::NONE),
            day: self.created_at.day_start(),
            key: self.actor.key_id.unwrap_or(Id::NONE),
            provider: self.provider.clone(),
            model: self.model.clone(),
            mode: self.mode,
        }
    }

    /// `None` when something was used and the model has no price.
    fn cost_of(&self, charge: &Charge) -> Option<Money> {
        self.price.as_ref().and_then(|price| price.cost(charge)).or(charge.is_nothing().then(Money::default))
    }

    fn event(&self, action: &'static str) -> Event {
        Event::new(self.actor, action, "request", self.request_id)
            .with("provider", &self.provider)
            .with("model", &self.model)
    }
}

#[derive(Debug, Default, Clone, Copy, Serialize, JsonSchema)]
pub struct Charge {
    /// All of the input. The next four are parts of it.
    pub input_tokens: u64,
    pub cached_input_tokens: u64,
    pub cache_write_tokens: u64,
    /// The part of `cache_write_tokens` that is kept for longer, at a higher price.
    pub long_cache_write_tokens: u64,
    pub audio_input_tokens: u64,
    /// All of the output. The next two are parts of it.
    pub output_tokens: u64,
    pub reasoning_tokens: u64,
    pub audio_output_tokens: u64,
    pub tool_calls: u64,
    pub audio_in_s: u64,
    pub audio_out_s: u64,
    /// Of text that was spoken.
    pub characters: u64,
    /// Counted here, because the provider reported no usage.
    pub estimated: bool,
}

impl Charge {
    pub fn is_nothing(&self) -> bool {
        [self.input_tokens, self.output_tokens, self.audio_in_s, self.audio_out_s, self.characters] == [0; 5]
    }

    pub(super) fn read(row: &Row) -> Result<Self, StoreError> {
        Ok(Self {
            input_tokens: row.get("input_tokens")?,
            cached_input_tokens: row.get("cached_input_tokens")?,
            cache_write_tokens: row.get("cache_write_tokens")?,
            long_cache_write_tokens: row.get("long_cache_write_tokens")?,
            audio_input_tokens: row.get("audio_input_tokens")?,
            output_tokens: row.get("output_tokens")?,
            reasoning_tokens: row.get("reasoning_tokens")?,
            audio_output_tokens: row.get("audio_output_tokens")?,
            tool_calls: row.get("tool_calls")?,
            audio_in_s: row.get("audio_in_s")?,
            audio_out_s: row.get("audio_out_s")?,
            characters: row.get("characters")?,
            estimated: row.get("estimated")?,
        })
    }
}

#[derive(Debug, Clone, Copy)]
pub struct Outcome {
    pub charge: Charge,
    pub error_code: Option<&'static str>,
}

pub(super) struct Settlement {
    pub hold: Hold,
    pub outcome: Outcome,
    pub cost: Option<Money>,
    pub record: SealedEvent,
}

impl Settlement {
    fn new(hold: Hold, outcome: Outcome, event: Event) -> Result<Self, StoreError> {
        let record = event.with("error_code", outcome.error_code).seal(&hold.db)?;
        Ok(Self { cost: hold.cost_of(&outcome.charge), hold, outcome, record })
    }

    /// For a call of which nothing is known but its reservation.
    pub fn unfinished(hold: Hold, charge: Charge, error_code: &'static str) -> Result<Self, StoreError> {
        let event = hold.event("chat.completion");
        Self::new(hold, Outcome { charge, error_code: Some(error_code) }, event)
    }

    pub fn totals(&self) -> Totals {
        Totals::of_call(&self.outcome.charge, self.cost)
    }
}

/// Settles exactly once: by `settle`, or on drop as a call that was never made.
pub struct Reservation {
    hold: Option<Hold>,
    pub(super) grant: Grant,
    pub(super) pace: Option<Box<TokenPace>>,
    writer: Writer,
}

impl Reservation {
    pub(super) fn new(hold: Hold, grant: Grant, writer: Writer) -> Self {
        Self { hold: Some(hold), grant, pace: None, writer }
    }

    pub fn output_per_choice(&self) -> u64 {
        self.grant.output_per_choice
    }

    /// Who would be paid, and how much.
    pub fn quote(&self, charge: &Charge) -> Option<(Payee<'_>, Option<Money>)> {
        let hold = self.hold.as_ref()?;
        Some((Payee { provider: &hold.provider, model: &hold.model, mode: hold.mode }, hold.cost_of(charge)))
    }

    /// Our own guess must not be what overspends a quota.
    pub fn confine(&self, estimate: Charge) -> Charge {
        let Some(Grant { input, amounts, .. }) =
            self.hold.as_ref().filter(|hold| !hold.budgets.is_empty()).map(|_| self.grant)
        else {
            return estimate;
        };
        Charge {
            input_tokens: estimate.input_tokens.min(input),
            output_tokens: estimate.output_tokens.min(amounts.tokens - input),
            ..estimate
        }
    }

    /// On a refusal, the reservation stays as it was.
    pub(super) async fn move_to(&mut self, mut hold: Hold, demand: Demand) -> Result<(), LedgerError> {
        let before = self.hold.as_ref().ok_or(LedgerError::Unavailable)?;
        hold.created_at = before.created_at;
        let claim = Claim { hold: hold.clone(), demand, replaces: Some((before.mode, self.grant.amounts)) };
        self.grant = self.writer.replace(claim).await?;
        self.hold = Some(hold);
        Ok(())
    }

    /// Queues the usage row and its audit record at once, whether or not the result is waited for.
    pub fn settle(mut self, outcome: Outcome, action: &'static str, describe: impl FnOnce(Event) -> Event) -> Settling {
        let (done, committed) = oneshot::channel();
        if let Some(pace) = self.pace.take() {
            pace.correct(outcome.charge.input_tokens + outcome.charge.output_tokens);
        }
        if let Some(hold) = self.hold.take() {
            let event = describe(hold.event(action));
            self.writer.settle(Settlement::new(hold, outcome, event), Some(done));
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
            self.writer.settle(Settlement::unfinished(hold, Charge::default(), "client_disconnected"), None);
        }
    }
}

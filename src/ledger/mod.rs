//! Metering: the worst case is reserved before a call, and the real usage settled after it.

mod admission;
mod balances;
mod batch;
mod budget;
mod entitlement;
mod limits;
mod money;
mod own_limits;
mod plans;
mod prices;
pub mod proof;
mod rate;
mod recovery;
mod report;
mod reservation;
mod retention;
mod statement;
mod terms;
mod totals;
mod usage;
mod writer;

use std::sync::Arc;
use std::time::Duration;

use axum::http::StatusCode;
use chrono::NaiveDate;

pub use admission::{Admitted, Allowance, Payee};
pub use budget::{Demand, OutputDemand};
pub use entitlement::start_on_plan;
pub use money::Money;
pub use prices::{OWN_PROVIDER, Prices};
pub use reservation::{Charge, Mode, Outcome, Reservation, Settling};
pub use retention::{drop_before, managed_months};
pub use usage::{UsageEvent, is_in_flight, of_request};

use crate::config::Config;
use crate::error::{ApiError, Retry};
use crate::routing::Routes;
use crate::store::{Cache, Id, Node, Store, StoreError};
use crate::tasks::Tasks;
use batch::Books;
use limits::Rule;
use rate::Rates;
use terms::Terms;
use writer::Writer;

/// The error code of a call whose server died.
pub const INTERRUPTED: &str = "interrupted";

pub struct Ledger {
    store: Store,
    books: Books,
    writer: Writer,
    prices: Prices,
    pub currency: String,
    terms: Cache<Id, Arc<Terms>>,
    rates: Arc<Rates>,
}

impl Ledger {
    /// Settles what this node left open when it last stopped, before any new call can reserve.
    pub async fn start(
        store: Store,
        node: &Arc<Node>,
        config: &Config,
        tasks: &Tasks,
        writer_tasks: &Tasks,
    ) -> anyhow::Result<Arc<Self>> {
        let books = Books {
            database: store.across_tenants().clone(),
            node: node.id(),
            warn_at_percent: config.billing.warn_at_percent.clone(),
        };
        let ledger = Arc::new(Self {
            prices: Prices::new(config)?,
            currency: config.billing.currency.clone(),
            writer: Writer::start(books.clone(), writer_tasks),
            books,
            terms: store.cache(),
            rates: Arc::new(Rates::new(store.redis().cloned(), tasks)),
            store,
        });
        ledger.settle_own_leftovers().await?;
        tasks.spawn_until_stopped(Arc::clone(&ledger).sweep_abandoned(Arc::clone(node)));
        Ok(ledger)
    }

    pub fn routes(self: &Arc<Self>) -> Routes {
        let routes = [usage::routes(), report::routes(), entitlement::routes(), plans::routes(), own_limits::routes()];
        routes.into_iter().fold(Routes::new(), Routes::merge).with_state(Arc::clone(self))
    }
}

#[derive(Debug, thiserror::Error)]
pub enum LedgerError {
    #[error("the {}'s limit of {} {} a minute is reached", <&str>::from(rule.holder), rule.limit, <&str>::from(rule.meter))]
    RateExceeded { rule: Rule, wait: Duration },
    #[error("this call counts as {needed}, and {rule} is {}", rule.limit)]
    RateTooLow { rule: Rule, needed: u64 },
    #[error("{0} is {limit}, and that many calls are in flight", limit = .0.limit)]
    TooManyAtOnce(Rule),
    #[error("{rule} is used up; it renews on {renews_on}")]
    QuotaSpent { rule: Rule, renews_on: NaiveDate },
    #[error(
        "this call may take {} and {rule} has {} left; shorten the prompt or lower max_tokens, or wait until {renews_on}",
        rule.show(*needed), rule.show(*left)
    )]
    QuotaTooSmall { rule: Rule, needed: u128, left: u128, renews_on: NaiveDate },
    #[error("what is left of {0} is reserved for calls in flight; try again when they end")]
    QuotaHeld(Rule),
    #[error("this model has no price, so it cannot be counted against {0}; the operator can give it one in [prices]")]
    Unpriced(Rule),
    #[error("the month has not ended, or calls of its last minutes may still be in flight")]
    PeriodOpen,
    #[error("{0} was used in that month and has no price; give it one in [prices], and close the month again")]
    PeriodUnpriced(String),
    #[error("the ledger cannot be written, so the call was not made")]
    Unavailable,
    #[error(transparent)]
    Store(#[from] StoreError),
}

impl From<LedgerError> for ApiError {
    fn from(error: LedgerError) -> Self {
        use LedgerError::*;
        let over_limit = |code, retry| Self::new(StatusCode::TOO_MANY_REQUESTS, code, &error).with_retry(retry);
        let soon = Retry::After(Duration::from_secs(1));
        match error {
            RateExceeded { wait, .. } => over_limit("rate_limit_exceeded", Retry::After(wait)),
            RateTooLow { .. } | TooManyAtOnce(Rule { limit: 0, .. }) => over_limit("rate_limit_exceeded", Retry::Never),
            TooManyAtOnce(_) => over_limit("rate_limit_exceeded", soon),
            QuotaSpent { .. } | QuotaTooSmall { .. } => over_limit("insufficient_quota", Retry::Never),
            QuotaHeld(_) => over_limit("insufficient_quota", soon),
            Unpriced(_) => Self::new(StatusCode::FORBIDDEN, "model_not_priced", error),
            PeriodOpen => Self::new(StatusCode::CONFLICT, "period_open", error),
            PeriodUnpriced(_) => Self::new(StatusCode::CONFLICT, "model_not_priced", error),
            Unavailable => Self::new(StatusCode::SERVICE_UNAVAILABLE, "ledger_unavailable", error),
            Store(cause) => cause.into(),
        }
    }
}

//! Billing accounts, and invoices for what tenants used on the operator's keys.

mod accounts;
mod invoices;
mod stripe;
mod webhook;

use std::sync::Arc;

pub use invoices::Invoice;

use crate::config::{BillingConfig, Config};
use crate::ledger::Ledger;
use crate::routing::Routes;
use crate::store::Store;
use stripe::Stripe;

pub struct Billing {
    store: Store,
    ledger: Arc<Ledger>,
    config: BillingConfig,
    stripe: Option<Stripe>,
}

impl Billing {
    pub fn routes(store: Store, ledger: Arc<Ledger>, config: &Config) -> anyhow::Result<Routes> {
        let billing = Self { store, ledger, config: config.billing.clone(), stripe: Stripe::from_environment(config)? };
        Ok(accounts::routes().merge(invoices::routes()).merge(webhook::routes()).with_state(Arc::new(billing)))
    }
}

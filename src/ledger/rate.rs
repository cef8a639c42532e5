//! Requests per minute, per tenant, on this node.

use std::collections::HashMap;
use std::num::NonZeroU32;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};
use parking_lot::Mutex;

use super::LedgerError;
use crate::store::Id;

#[derive(Default)]
pub struct RateLimiters(Mutex<HashMap<Id, (NonZeroU32, DefaultDirectRateLimiter)>>);

impl RateLimiters {
    /// A full minute's requests may come at once; room then returns evenly.
    pub fn check(&self, tenant: Id, per_minute: u64) -> Result<(), LedgerError> {
        let Some(rate) = NonZeroU32::new(u32::try_from(per_minute).unwrap_or(u32::MAX)) else {
            return Err(LedgerError::RateExceeded { per_minute, wait: None });
        };
        let fresh = || (rate, RateLimiter::direct(Quota::per_minute(rate)));
        let mut limiters = self.0.lock();
        let entry = limiters.entry(tenant).or_insert_with(fresh);
        if entry.0 != rate {
            *entry = fresh();
        }
        let limiter = &entry.1;
        limiter.check().map_err(|refusal| LedgerError::RateExceeded {
            per_minute,
            wait: Some(refusal.wait_time_from(limiter.clock().now())),
        })
    }
}

//! The arithmetic of a monthly quota. No I/O.

use super::LedgerError;
use crate::store::Timestamp;

/// A capped call gets half of what is left, so that it does not lock others out, but not less than this.
const SMALLEST_SHARE: u64 = 256;
const AMPLE_OUTPUT: u64 = 4096;

/// The most that a call can cost.
#[derive(Debug, Clone, Copy)]
pub struct Demand {
    pub input: u64,
    pub output: OutputDemand,
    pub choices: u64,
}

/// Tokens for each choice.
#[derive(Debug, Clone, Copy)]
pub enum OutputDemand {
    /// The client set this limit; the call gets all of it or is refused.
    Exactly(u64),
    /// The client set none, so the call can be capped to fit.
    UpTo(u64),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Grant {
    pub tokens: u64,
    pub output_per_choice: u64,
}

/// One tenant's month.
#[derive(Debug, Default, Clone, Copy)]
pub struct Counters {
    pub requests: u64,
    pub input_tokens: u64,
    pub output_tokens: u64,
    pub reserved_tokens: u64,
}

impl Demand {
    fn grant(self, output_per_choice: u64) -> Grant {
        Grant { tokens: output_per_choice.saturating_mul(self.choices).saturating_add(self.input), output_per_choice }
    }
}

impl Counters {
    pub fn used(self) -> u64 {
        self.input_tokens.saturating_add(self.output_tokens)
    }

    pub fn reserve(&mut self, demand: Demand, limit: Option<u64>, now: Timestamp) -> Result<Grant, LedgerError> {
        let (least, most) = match demand.output {
            OutputDemand::Exactly(tokens) => (demand.grant(tokens), demand.grant(tokens)),
            OutputDemand::UpTo(tokens) => (demand.grant(1), demand.grant(tokens)),
        };
        let mut grant = most;
        if let Some(limit) = limit {
            let left = limit.saturating_sub(self.used());
            let free = left.saturating_sub(self.reserved_tokens);
            let renews_on = || now.next_month_start().date();
            if left == 0 {
                return Err(LedgerError::QuotaSpent { renews_on: renews_on() });
            }
            if least.tokens > left {
                return Err(LedgerError::QuotaTooSmall { needed: least.tokens, left, renews_on: renews_on() });
            }
            let room_in = |tokens: u64| tokens.saturating_sub(demand.input) / demand.choices.max(1);
            let share_of = |tokens: u64| (room_in(tokens) / 2).max(SMALLEST_SHARE).min(room_in(tokens));
            let within_demand =
                |output: u64| demand.grant(output.max(least.output_per_choice).min(most.output_per_choice));
            // Waiting for other calls beats paying for a prompt whose answer they would cut to a stub.
            let worthwhile = within_demand((share_of(left) / 4).min(AMPLE_OUTPUT));
            if worthwhile.tokens > free {
                return Err(LedgerError::QuotaHeld);
            }
            grant = within_demand(share_of(free).max(worthwhile.output_per_choice));
        }
        self.reserved_tokens = self.reserved_tokens.saturating_add(grant.tokens);
        Ok(grant)
    }

    pub fn settle(&mut self, reserved: u64, input: u64, output: u64) {
        self.requests += 1;
        self.input_tokens = self.input_tokens.saturating_add(input);
        self.output_tokens = self.output_tokens.saturating_add(output);
        self.reserved_tokens = self.reserved_tokens.saturating_sub(reserved);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_order_of_reserving_and_settling_passes_the_limit() {
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..200 {
            let limit = random.u64(0..20_000);
            let (mut counters, mut open) = (Counters::default(), Vec::new());
            for _ in 0..100 {
                let asked = random.u64(1..3000);
                let output = if random.bool() { OutputDemand::Exactly(asked) } else { OutputDemand::UpTo(asked) };
                let demand = Demand { input: random.u64(0..500), output, choices: random.u64(1..4) };
                if let Ok(grant) = counters.reserve(demand, Some(limit), Timestamp::now()) {
                    match output {
                        OutputDemand::Exactly(_) => assert_eq!(grant.output_per_choice, asked),
                        OutputDemand::UpTo(_) => assert!((1..=asked).contains(&grant.output_per_choice)),
                    }
                    assert_eq!(grant.tokens, demand.input + demand.choices * grant.output_per_choice);
                    open.push(grant.tokens);
                }
                if !open.is_empty() && random.bool() {
                    let reserved = open.swap_remove(random.usize(..open.len()));
                    counters.settle(reserved, 0, random.u64(0..=reserved));
                }
                assert_eq!(counters.reserved_tokens, open.iter().sum::<u64>());
                assert!(counters.used() + counters.reserved_tokens <= limit);
            }
        }
    }
}

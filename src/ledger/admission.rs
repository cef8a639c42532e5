//! From a caller to a reservation: which limits hold for them, their rates, and the headers that tell of both.

use std::sync::Arc;
use std::time::Duration;

use super::batch::Claim;
use super::limits::{Holder, Meter, Rule, Span};
use super::rate::{Bucket, Room, TokenPace};
use super::reservation::Hold;
use super::{Demand, Ledger, LedgerError, Mode, OutputDemand, Reservation};
use crate::access::Caller;
use crate::store::{Id, StoreError, Timestamp};
use crate::wire::ModelList;

const REQUEST_HEADERS: [&str; 3] =
    ["x-ratelimit-limit-requests", "x-ratelimit-remaining-requests", "x-ratelimit-reset-requests"];
const TOKEN_HEADERS: [&str; 3] =
    ["x-ratelimit-limit-tokens", "x-ratelimit-remaining-tokens", "x-ratelimit-reset-tokens"];

/// A caller, and the limits that hold for them now.
pub struct Allowance {
    caller: Caller,
    rules: Vec<Rule>,
    models: Vec<ModelList>,
}

/// A request that is within its rate. Only such a request can reserve.
pub struct Admitted {
    allowance: Allowance,
    /// Each is counted once, however many providers are tried.
    paced: Vec<(Rule, Room)>,
}

/// Where a call goes, as the ledger will name it.
#[derive(Clone, Copy)]
pub struct Payee<'a> {
    pub provider: &'a str,
    pub model: &'a str,
    pub mode: Mode,
}

impl Allowance {
    pub fn limits_models(&self) -> bool {
        !self.models.is_empty()
    }

    /// `names` are the ways to write one model.
    pub fn allows_model(&self, names: &[&str]) -> bool {
        self.models.iter().all(|list| names.iter().any(|name| list.allows(name)))
    }

    /// Whether the size of a call must be known beforehand.
    pub fn has_quota(&self, mode: Mode) -> bool {
        self.budgets(mode).any(|rule| matches!(rule.meter, Meter::Tokens | Meter::Cost))
    }

    /// Each limit on stored documents, with the user whose own it counts, if it is not the whole tenant's.
    pub fn document_limits(&self) -> impl Iterator<Item = (Option<Id>, u128)> {
        let rules = self.rules.iter().filter(|rule| rule.meter == Meter::Documents);
        rules.map(|rule| ((rule.holder == Holder::User).then(|| self.caller.user_id()), rule.limit))
    }

    fn budgets(&self, mode: Mode) -> impl Iterator<Item = Rule> {
        self.rules.iter().copied().filter(move |rule| rule.is_budget() && rule.covers(mode))
    }

    fn bucket(&self, rule: Rule) -> Bucket {
        let holder = match rule.holder {
            Holder::Tenant => self.caller.db().tenant(),
            Holder::User => self.caller.user_id(),
            Holder::Key => self.caller.actor().key_id.unwrap_or(Id::NONE),
        };
        (holder, rule)
    }

    fn tell(&self, [limit, remaining, reset]: [&'static str; 3], room: Room) {
        self.caller.set_reply_header(limit, room.limit);
        self.caller.set_reply_header(remaining, room.remaining);
        self.caller.set_reply_header(reset, format_args!("{}s", room.whole_in.as_nanos().div_ceil(1_000_000_000)));
    }
}

impl std::ops::Deref for Admitted {
    type Target = Allowance;

    fn deref(&self) -> &Allowance {
        &self.allowance
    }
}

impl Admitted {
    pub fn caller(&self) -> &Caller {
        &self.allowance.caller
    }

    fn tightest(&self, meter: Meter) -> Option<Room> {
        let rooms = self.paced.iter().filter(|(rule, _)| rule.meter == meter).map(|(_, room)| *room);
        rooms.min_by_key(|room| room.remaining)
    }
}

impl Ledger {
    pub async fn allowance(&self, caller: &Caller) -> Result<Allowance, StoreError> {
        let (terms, key) = (self.terms_of(caller.db()).await?, caller.actor().key_id);
        let (mut rules, mut models) = (Vec::new(), Vec::from_iter(caller.models().cloned()));
        let own =
            [caller.db().tenant(), caller.user_id()].into_iter().chain(key).filter_map(|holder| terms.own.get(&holder));
        for limits in terms.entitled().into_iter().chain(own) {
            rules.extend(limits.rules.iter().filter(|rule| rule.holder != Holder::Key || key.is_some()));
            models.extend_from_slice(&limits.models);
        }
        // The narrowest first, so that a user who is held back takes nothing from the tenant's rate.
        rules.sort_unstable();
        rules.dedup_by_key(|rule: &mut Rule| (rule.holder, rule.mode, rule.meter, rule.span));
        Ok(Allowance { caller: caller.clone(), rules, models })
    }

    pub async fn admit(&self, caller: &Caller) -> Result<Admitted, LedgerError> {
        let mut admitted = Admitted { allowance: self.allowance(caller).await?, paced: Vec::new() };
        self.pace(&mut admitted, 0, |rule| rule.meter == Meter::Requests && rule.mode.is_none()).await?;
        Ok(admitted)
    }

    /// For a call that the server makes for an admitted request or an upload. It is no request of its own.
    pub async fn admit_further(&self, caller: &Caller) -> Result<Admitted, LedgerError> {
        let mut allowance = self.allowance(caller).await?;
        // The tenant chose that model, so the lists of a user or key have no say.
        allowance.models =
            self.terms_of(caller.db()).await?.entitled().map(|limits| limits.models.clone()).unwrap_or_default();
        allowance.rules.retain(|rule| (rule.meter, rule.span) != (Meter::Requests, Span::Minute));
        Ok(Admitted { allowance, paced: Vec::new() })
    }

    /// Returns once the reservation is durable.
    pub async fn reserve(
        &self,
        admitted: &mut Admitted,
        payee: Payee<'_>,
        demand: Demand,
    ) -> Result<Reservation, LedgerError> {
        let (hold, pace) = self.prepare(admitted, payee, demand).await?;
        let mut reservation = self.writer.reserve(Claim { hold, demand, replaces: None }).await?;
        reservation.pace = pace;
        if let (Some(gauge), None) = (reservation.grant.tightest, admitted.tightest(Meter::Tokens)) {
            let now = Timestamp::now();
            let whole_in = Duration::from_secs(gauge.rule.span.period(now).1.seconds().abs_diff(now.seconds()));
            admitted.tell(TOKEN_HEADERS, Room { limit: gauge.rule.limit, remaining: gauge.free(), whole_in });
        }
        Ok(reservation)
    }

    /// Moves a reservation to another provider or model, so that the request still leaves one row.
    pub async fn move_reservation(
        &self,
        reservation: &mut Reservation,
        admitted: &mut Admitted,
        payee: Payee<'_>,
        demand: Demand,
    ) -> Result<(), LedgerError> {
        let (hold, pace) = self.prepare(admitted, payee, demand).await?;
        reservation.move_to(hold, demand).await?;
        reservation.pace = pace;
        Ok(())
    }

    async fn prepare(
        &self,
        admitted: &mut Admitted,
        payee: Payee<'_>,
        demand: Demand,
    ) -> Result<(Hold, Option<Box<TokenPace>>), LedgerError> {
        let Payee { provider, model, mode } = payee;
        let counted = match demand.output {
            OutputDemand::Exactly(tokens) => demand.likely_input + tokens * demand.choices,
            OutputDemand::UpTo(_) => demand.likely_input,
        };
        self.pace(admitted, counted, |rule| rule.covers(mode)).await?;
        let paced = admitted.paced.iter().filter(|(rule, _)| rule.meter == Meter::Tokens && rule.covers(mode));
        let buckets: Vec<_> = paced.map(|&(rule, _)| admitted.bucket(rule)).collect();
        let pace =
            (!buckets.is_empty()).then(|| Box::new(TokenPace { rates: Arc::clone(&self.rates), buckets, counted }));

        let (caller, created_at) = (admitted.caller(), Timestamp::now());
        let hold = Hold {
            db: caller.db().clone(),
            request_id: caller.request_id(),
            actor: caller.actor(),
            provider: provider.to_owned(),
            model: model.to_owned(),
            mode,
            price: self.prices.of(provider, model, created_at).map(Box::new),
            budgets: admitted.budgets(mode).collect(),
            created_at,
        };
        Ok((hold, pace))
    }

    async fn pace(
        &self,
        admitted: &mut Admitted,
        tokens: u64,
        applies: impl Fn(&Rule) -> bool,
    ) -> Result<(), LedgerError> {
        let is_new = |rule: &Rule| admitted.paced.iter().all(|(paced, _)| paced != rule);
        let rules: Vec<_> = admitted
            .rules
            .iter()
            .copied()
            .filter(|rule| rule.span == Span::Minute && applies(rule) && is_new(rule))
            .collect();
        for rule in rules {
            let (amount, headers) =
                if rule.meter == Meter::Tokens { (tokens, TOKEN_HEADERS) } else { (1, REQUEST_HEADERS) };
            let room = self.rates.take(admitted.bucket(rule), amount).await.inspect_err(|refusal| {
                let whole_in =
                    if let LedgerError::RateExceeded { wait, .. } = refusal { *wait } else { Duration::ZERO };
                admitted.tell(headers, Room { limit: rule.limit, remaining: 0, whole_in });
            })?;
            admitted.paced.push((rule, room));
            admitted.tell(headers, admitted.tightest(rule.meter).unwrap_or(room));
        }
        Ok(())
    }
}

//! The reserve and call steps: tries a request's routes until one answers. One reservation follows it from route
//! to route, and the tries end with the first byte of an answer.

use std::time::Duration;

use tokio::time::{Instant, sleep_until};

use super::audio::AudioUse;
use super::call::Call;
use super::prompt_size::PromptSize;
use super::{Pipeline, Routed};
use crate::config::ProviderKind;
use crate::error::{ApiError, Retry};
use crate::ledger::{Admitted, Demand, LedgerError, Mode, OutputDemand, Reservation};
use crate::pii::Masked;
use crate::providers::{ModelFacts, Outgoing, ProviderError, Route, Task};

const FIRST_PAUSE: Duration = Duration::from_millis(250);
/// Anthropic explains tools to its models at greater length than others do.
const ANTHROPIC_TOOLS_PREAMBLE: u64 = 512;

pub struct Errand<'a> {
    pub task: Task<'a>,
    pub body: &'a Masked,
    /// Without the body's tokens, and whatever the model's own limit.
    pub demand: Demand,
}

struct Try {
    route: Route,
    retries: u8,
    not_before: Option<Instant>,
}

/// What ended a try, and so may end the request.
enum Setback {
    /// Nothing was sent.
    Refused(ApiError),
    Failed(ProviderError),
}

impl Pipeline {
    pub(super) async fn call(
        &self,
        routed: Routed,
        errand: Errand<'_>,
    ) -> Result<(Call, Route, reqwest::Response), ApiError> {
        let Routed { mut admitted, routes, trace, .. } = routed;
        let mut call = Call::new(admitted.caller(), trace, PromptSize::of(errand.body), self.tasks.clone());
        call.progress.audio = AudioUse::before_answer(errand.task, &errand.demand);
        let mut tries: Vec<_> = routes.into_iter().map(|route| Try { route, retries: 0, not_before: None }).collect();
        let mut setback = None;
        while let Some(next) = (0..tries.len()).min_by_key(|&place| (tries[place].route.rank, tries[place].not_before))
        {
            let Try { route, retries, not_before } = tries.remove(next);
            if let Some(time) = not_before {
                Box::pin(sleep_until(time)).await;
            }
            // Before the reservation moves, so that it names only a provider that was called.
            if let Err(down) = self.providers.let_through(&route) {
                setback.get_or_insert(Setback::Refused(down.into()));
                continue;
            }
            let outgoing = match self.reserve(&mut admitted, &mut call, &route, &errand).await {
                Ok(outgoing) => outgoing,
                Err(refusal) => {
                    setback.get_or_insert(Setback::Refused(refusal));
                    continue;
                }
            };
            call.begin_attempt(&route);
            let failure = match self.providers.attempt(&route, outgoing).await {
                Ok(answer) => return Ok((call, route, answer)),
                Err(failure) => failure,
            };
            call.attempt_failed();
            if failure.is_the_requests_fault() {
                tries.clear();
            } else if let Some(pause) = self.pause_before_retry(&failure, retries) {
                tries.push(Try { route, retries: retries + 1, not_before: Some(Instant::now() + pause) });
            }
            setback = Some(Setback::Failed(failure));
        }
        Err(match setback {
            Some(Setback::Failed(failure)) => call.fail(failure).await,
            Some(Setback::Refused(refusal)) => call.give_up(refusal).await,
            None => ApiError::internal("a request has no route"),
        })
    }

    fn pause_before_retry(&self, failure: &ProviderError, retries: u8) -> Option<Duration> {
        let (config, longest) = (&self.providers.config, self.providers.config.longest_retry_wait_seconds.get());
        match failure.retry() {
            _ if retries >= config.retries => None,
            Retry::Never => None,
            Retry::After(wait) => (wait <= longest).then(|| wait + FIRST_PAUSE.mul_f64(fastrand::f64())),
            Retry::Unspecified => {
                Some((FIRST_PAUSE * (1 << retries.min(10))).min(longest).mul_f64(0.5 + fastrand::f64() / 2.0))
            }
        }
    }

    /// Claims the most that the call can cost on this route, and puts the request in the route's protocol.
    async fn reserve(
        &self,
        admitted: &mut Admitted,
        call: &mut Call,
        route: &Route,
        errand: &Errand<'_>,
    ) -> Result<Outgoing, ApiError> {
        // First, so that a request which cannot be translated leaves nothing in the ledger.
        let outgoing = route.outgoing(errand.task, errand.body, None)?;
        let (facts, has_quota) = (ModelFacts::of(&route.model), admitted.has_quota(route.upstream.mode));
        let (size, reservation) = call.prompt_and_reservation()?;
        check_unambiguous(errand.body, admitted.limits_models() || has_quota || route.upstream.mode == Mode::Managed)?;
        check_meterable(errand, size, route.upstream.mode, has_quota)?;

        let mut demand = errand.demand;
        if let OutputDemand::UpTo(most) = &mut demand.output {
            *most = facts.map_or(ModelFacts::UNKNOWN_OUTPUT, |facts| facts.max_output);
        }
        if let Task::Chat(chat) = errand.task {
            demand.input += chat
                .carried
                .iter()
                .filter(|material| !material.is_null())
                .map(|material| material.to_string().len() as u64)
                .sum::<u64>();
            demand.input += if demand.offers_tools && route.upstream.kind() == ProviderKind::Anthropic {
                ANTHROPIC_TOOLS_PREAMBLE
            } else {
                0
            };
        }
        let with_prompt = |tokens| match errand.task {
            Task::Chat(_) | Task::Embeddings => {
                Demand { input: demand.input + tokens, likely_input: size.rough_estimate(), ..demand }
            }
            Task::Transcription(_) | Task::Speech => Demand { input: demand.input + tokens, ..demand },
            Task::CountTokens(_) => demand,
        };
        let mut granted = self.claim(reservation, admitted, route, with_prompt(size.byte_bound())).await;
        if let (Err(LedgerError::QuotaTooSmall { .. } | LedgerError::QuotaHeld(_)), Some(tokenizer)) =
            (&granted, facts.and_then(|facts| facts.tokenizer))
        {
            let counted = PromptSize::counted_bound(errand.body, tokenizer).await.map_err(ApiError::internal)?;
            granted = Box::pin(self.claim(reservation, admitted, route, with_prompt(counted))).await;
        }
        let granted = granted?;

        let Task::Chat(chat) = errand.task else { return Ok(outgoing) };
        let is_capped = has_quota && chat.max_output.is_none() && facts.is_none_or(|facts| granted < facts.max_output);
        if is_capped {
            admitted.caller().set_reply_header("x-portaria-max-tokens", granted);
        }
        // An unknown server may ignore the other name for the limit.
        if is_capped || (has_quota && facts.is_none()) {
            return Ok(route.outgoing(errand.task, errand.body, Some(granted))?);
        }
        Ok(outgoing)
    }

    /// Returns the output that is granted to each choice.
    async fn claim(
        &self,
        held: &mut Option<Reservation>,
        admitted: &mut Admitted,
        route: &Route,
        demand: Demand,
    ) -> Result<u64, LedgerError> {
        match held {
            Some(reservation) => {
                Box::pin(self.ledger.move_reservation(reservation, admitted, route.payee(), demand)).await?;
                Ok(reservation.output_per_choice())
            }
            None => Ok(held.insert(self.ledger.reserve(admitted, route.payee(), demand).await?).output_per_choice()),
        }
    }
}

/// Refuses a field that some servers would obey in place of one that the pipeline has checked.
fn check_unambiguous(body: &Masked, model_matters: bool) -> Result<(), ApiError> {
    const CHECKED: [&str; 9] = [
        "model",
        "models",
        "max_tokens",
        "max_completion_tokens",
        "n",
        "best_of",
        "stream",
        "stream_options",
        "service_tier",
    ];
    let is_lookalike =
        |name: &str| !name.is_ascii() || CHECKED.iter().any(|own| name != *own && name.eq_ignore_ascii_case(own));
    match body.fields().keys().find(|name| is_lookalike(name) || (model_matters && *name == "models")) {
        Some(name) => {
            Err(ApiError::unsupported(format_args!("`{name}` could overrule the model or the limits of this call")))
        }
        None => Ok(()),
    }
}

/// Refuses what the ledger could not bound or price, where that would cost the operator or pass a quota.
fn check_meterable(errand: &Errand<'_>, size: &PromptSize, mode: Mode, has_quota: bool) -> Result<(), ApiError> {
    if mode == Mode::Byok && !has_quota {
        return Ok(());
    }
    // On a managed key, the id would also resolve in an account that all tenants share.
    if size.has_reference() {
        return Err(ApiError::invalid(
            "a file or audio given by its id or a provider's own URL works only on the tenant's own key with no quota; send its content",
        ));
    }
    let costs_extra = |(name, value): &(&String, &serde_json::Value)| match name.as_str() {
        "service_tier" => matches!(value.as_str(), Some("priority" | "fast" | "scale")),
        "web_search_options" | "plugins" => !value.is_null(),
        _ => false,
    };
    match errand.body.fields().iter().find(costs_extra) {
        Some((name, _)) => Err(ApiError::unsupported(format_args!(
            "this `{name}` costs more than the price table says, so it works only on the tenant's own key with no quota"
        ))),
        None => Ok(()),
    }
}

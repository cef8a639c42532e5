use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Privacy;
use super::policy::{self, Overrides};
use crate::access::{Caller, Permit, can};
use crate::error::ApiError;
use crate::pii::{Action, Finding, Masker, Policy};
use crate::routing::Routes;
use crate::store::List;
use crate::wire::JsonBody;

type Service = State<Arc<Privacy>>;

const MOST_TEXTS: usize = 100_000;

impl Privacy {
    pub fn routes(self: &Arc<Self>) -> Routes {
        Routes::new()
            .post("/v1/pii/detect", detect, "Find personal data in texts")
            .post("/v1/pii/preview", preview, "Show a text as a provider would get it")
            .get("/v1/pii/policy", read_policy, "Read the privacy policy")
            .put("/v1/pii/policy", replace_policy, "Replace the privacy policy")
            .with_state(Arc::clone(self))
    }
}

async fn read_policy(permit: Permit<can::ManageSettings>) -> Result<Json<Policy>, ApiError> {
    Ok(Json(policy::of_tenant(&permit).await?))
}

async fn replace_policy(
    State(privacy): Service,
    permit: Permit<can::ManageSettings>,
    JsonBody(overrides): JsonBody<Overrides>,
) -> Result<Json<Policy>, ApiError> {
    let screen = privacy.build_screen(&permit, policy::with_overrides(permit.tenant_type(), &overrides)?).await?;
    if screen.policy().name_model && !privacy.recogniser.prepare() {
        return Err(ApiError::invalid("name_model: the operator has not turned on privacy.name_model"));
    }
    policy::replace(&permit, &overrides).await?;
    privacy.authenticator.forget_identities();
    Ok(Json(screen.policy().clone()))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Texts {
    texts: Vec<String>,
    /// A draft to try in place of the stored policy.
    policy: Option<Overrides>,
}

#[derive(Serialize, JsonSchema)]
struct Screened {
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<String>,
    spans: Vec<Span>,
}

/// Offsets are in code points.
#[derive(Serialize, JsonSchema)]
struct Span {
    start: usize,
    end: usize,
    label: String,
    action: Action,
}

/// Reads each text on its own.
async fn detect(
    State(privacy): Service,
    caller: Caller,
    JsonBody(request): JsonBody<Texts>,
) -> Result<Json<List<Screened>>, ApiError> {
    screen_texts(&privacy, &caller, request, false).await
}

/// Reads the texts as the messages of one call, and shows what the provider would get.
async fn preview(
    State(privacy): Service,
    caller: Caller,
    JsonBody(request): JsonBody<Texts>,
) -> Result<Json<List<Screened>>, ApiError> {
    screen_texts(&privacy, &caller, request, true).await
}

async fn screen_texts(
    privacy: &Privacy,
    caller: &Caller,
    Texts { texts, policy }: Texts,
    as_one_call: bool,
) -> Result<Json<List<Screened>>, ApiError> {
    if texts.len() > MOST_TEXTS {
        return Err(ApiError::invalid(format_args!("texts can hold {MOST_TEXTS} at most")));
    }
    let screen = match policy {
        Some(draft) => {
            privacy
                .build_screen(
                    &*caller.permit::<can::ManageSettings>()?,
                    policy::with_overrides(caller.tenant_type(), &draft)?,
                )
                .await?
        }
        None => privacy.screen(caller).await?,
    };
    let names = privacy.names_by_model(caller, &screen, &texts.iter().map(String::as_str).collect::<Vec<_>>()).await?;
    let work = move || {
        if !as_one_call {
            return texts
                .iter()
                .map(|text| Screened { text: None, spans: spans(text, screen.find(text, &mut names.clone())) })
                .collect();
        }
        let previews = Masker::new(&screen, names).preview(&texts).into_iter().zip(&texts);
        previews.map(|((masked, found), text)| Screened { text: Some(masked), spans: spans(text, found) }).collect()
    };
    Ok(Json(List::whole(tokio::task::spawn_blocking(work).await.map_err(ApiError::internal)?)))
}

fn spans(text: &str, found: Vec<Finding<'_>>) -> Vec<Span> {
    let (mut bytes, mut code_points) = (0, 0);
    let mut advance_to = |offset: usize| {
        code_points += text[bytes..offset].chars().count();
        bytes = offset;
        code_points
    };
    let span = |Finding { range, label, action }: Finding<'_>| Span {
        start: advance_to(range.start),
        end: advance_to(range.end),
        label: label.into(),
        action,
    };
    found.into_iter().map(span).collect()
}

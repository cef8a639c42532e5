//! Anyone's own consumer tenant. Nothing is stored until the address is proved: the link carries the request, sealed.

use std::sync::Arc;

use axum::Json;
use axum::extract::State;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::password::Password;
use super::throttle::Tries;
use super::{Service, SignIn, SignInError};
use crate::access::Email;
use crate::access::sessions::Client;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::{Id, Timestamp, days};
use crate::wire::{JsonBody, Label};
use crate::{ledger, prompts, tenants};

const LINK_LIFETIME: std::time::Duration = days(1);
const PLACE: &str = "sign-up link";

pub fn routes() -> Routes<Arc<SignIn>> {
    Routes::new().post("/auth/sign-up", ask, "Ask for a consumer tenant").post(
        "/auth/sign-up/confirm",
        confirm,
        "Make it, with the link that was mailed",
    )
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Applicant {
    email: Email,
    name: Option<Label>,
}

async fn ask(
    State(sign_in): Service,
    client: Client,
    JsonBody(applicant): JsonBody<Applicant>,
) -> Result<Json<Value>, ApiError> {
    let mailer = sign_in.sign_up_plan.as_ref().and(sign_in.mailer.as_ref()).ok_or(SignInError::NoSignUp)?;
    Tries::at_mailing(applicant.email.as_str(), client.ip).take(&sign_in.store).await?;
    let request = json!([applicant, Timestamp::now().after(LINK_LIFETIME)]).to_string();
    let token = BASE64_URL_SAFE_NO_PAD.encode(sign_in.store.directory().seal(PLACE, Id::NONE, request.as_bytes())?);
    mailer.send(applicant.email.into(), prompts::MAIL_SIGN_UP, &[("token", &token)]);
    Ok(Json(json!({"message": "a link is on its way to that address"})))
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct Confirmation {
    token: String,
    password: Password,
    /// Given here, where it is known to be the address's holder who gives it.
    consent: bool,
}

async fn confirm(State(sign_in): Service, JsonBody(body): JsonBody<Confirmation>) -> Result<Json<Value>, ApiError> {
    let (store, plan) = (&sign_in.store, sign_in.sign_up_plan.as_ref().ok_or(SignInError::NoSignUp)?);
    let sealed = BASE64_URL_SAFE_NO_PAD.decode(body.token.trim()).ok();
    let opened = sealed.and_then(|sealed| store.directory().open(PLACE, Id::NONE, sealed).ok());
    let request = opened.and_then(|json| serde_json::from_slice::<(Applicant, Timestamp)>(&json).ok());
    let (Applicant { email, name }, _) =
        request.filter(|(_, expires_at)| *expires_at > Timestamp::now()).ok_or(SignInError::BadLink)?;
    if !body.consent {
        return Err(ApiError::invalid("consent must be true: it is the legal basis on which your data is processed"));
    }
    body.password.check_is_fit(email.as_str())?;
    let plan = sign_in
        .ledger
        .plan_named(plan)
        .await
        .map_err(|cause| ApiError::internal(format_args!("sign_in.sign_up_plan: {cause}")))?;
    let (index, taken) = (sign_in.directory_index(email.as_str()), || {
        ApiError::conflict("this address already has an account; sign in, or ask for a new password")
    });
    let own = "SELECT 1 AS found FROM users u JOIN tenants t ON t.id = u.tenant_id WHERE u.directory_index = $1 AND t.type = 'consumer'
        UNION ALL SELECT 1 FROM sign_in_tries WHERE subject_index = $1";
    if store.across_tenants().query(own).bind(index).optional().await?.is_some() {
        return Err(taken());
    }
    let hashed = sign_in.hash(email.as_str(), &body.password).await?;
    let (mut tx, owner, record) = tenants::found_consumer(store, &email, name.as_ref()).await?;
    // For as long as any link to it lasts, an address makes one tenant.
    let spend =
        "INSERT INTO sign_in_tries (subject_index, tries, expires_at) VALUES ($1, 1, $2) ON CONFLICT DO NOTHING";
    if tx.across_tenants().query(spend).bind(index).bind(Timestamp::now().after(LINK_LIFETIME)).execute().await? == 0 {
        return Err(taken());
    }
    let tenant = tx.db().tenant();
    sign_in.store_password(&mut tx, owner, email.as_str(), &hashed).await?;
    ledger::start_on_plan(&mut tx, plan).await?;
    record.with("plan_id", plan).commit_with(tx).await?;
    Ok(Json(json!({"email": email, "tenant_id": tenant})))
}

//! Stripe tells of an invoice's status here. The signature is all the authentication that the route has.

use std::sync::Arc;

use aws_lc_rs::hmac;
use axum::Json;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use secrecy::{ExposeSecret, SecretString};
use serde_json::{Value, json};

use super::Billing;
use super::invoices::{self, Status};
use crate::audit::Actor;
use crate::error::ApiError;
use crate::routing::Routes;
use crate::store::Timestamp;
use crate::wire::read_body;

const TOLERANCE_SECONDS: u64 = 300;

pub fn routes() -> Routes<Arc<Billing>> {
    Routes::new().post("/webhooks/stripe", receive, "Receive an event from Stripe")
}

async fn receive(State(billing): State<Arc<Billing>>, request: Request) -> Result<Json<Value>, ApiError> {
    let secret = billing
        .stripe
        .as_ref()
        .and_then(|stripe| stripe.webhook_secret.as_ref())
        .ok_or_else(|| ApiError::not_found("webhook"))?;
    let (head, body) = request.into_parts();
    let (signature, body) =
        (head.headers.get("stripe-signature").and_then(|value| value.to_str().ok()), read_body(body).await?);
    if !signature.is_some_and(|signature| is_signed(signature, &body, secret)) {
        return Err(ApiError::new(
            StatusCode::BAD_REQUEST,
            "invalid_signature",
            "Stripe-Signature is missing, wrong or too old",
        ));
    }
    let event: Value = serde_json::from_slice(&body).unwrap_or_default();
    let status = match event["type"].as_str().unwrap_or_default() {
        "invoice.finalized" => Some(Status::Open),
        "invoice.paid" => Some(Status::Paid),
        "invoice.payment_failed" | "invoice.overdue" => Some(Status::PastDue),
        "invoice.voided" => Some(Status::Void),
        "invoice.marked_uncollectible" => Some(Status::Uncollectible),
        _ => None,
    };
    // Any other event is acknowledged too, or Stripe would send it for days.
    if let (Some(status), Some(reference)) = (status, event["data"]["object"]["id"].as_str())
        && let Some(row) = billing
            .store
            .across_tenants()
            .query("SELECT tenant_id, id FROM invoices WHERE provider_ref = $1")
            .bind(reference)
            .optional()
            .await?
        && let Some(db) = billing.store.tenant(row.get("tenant_id")?).await?
    {
        invoices::advance(Actor::SYSTEM, &db, row.get("id")?, status).await?;
    }
    Ok(Json(json!({"received": true})))
}

/// While a secret is being rolled, the header has a signature for each.
fn is_signed(header: &str, body: &[u8], secret: &SecretString) -> bool {
    let values = |name: &'static str| header.split(',').filter_map(move |field| field.trim().strip_prefix(name));
    let is_recent =
        |time: &&str| time.parse().is_ok_and(|time| Timestamp::now().seconds().abs_diff(time) <= TOLERANCE_SECONDS);
    let Some(time) = values("t=").next().filter(is_recent) else { return false };
    let (key, signed) =
        (hmac::Key::new(hmac::HMAC_SHA256, secret.expose_secret().as_bytes()), [time.as_bytes(), b".", body].concat());
    values("v1=")
        .take(4)
        .any(|signature| hex::decode(signature).is_ok_and(|signature| hmac::verify(&key, &signed, &signature).is_ok()))
}

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Json;
use axum::http::{Method, StatusCode};
use axum::response::IntoResponse;

use crate::support::provider::{reporting, usage};
use crate::support::*;

const STRIPE_KEY: &str = "sk_test_Zq81vK3x";
const WEBHOOK_SECRET: &str = "whsec_Lw83nQp0";

/// As if every call so far had been made on 15 January 2026.
async fn move_to_january(app: &TestApp) {
    app.database.run("UPDATE usage_events SET created_at = 1768435200000000").await.unwrap();
    app.run(&["check-ledger", "--rebuild"]).await.unwrap();
}

async fn close(app: &TestApp, tenant: &Tenant, month: &str) -> Reply {
    app.root().post(&format!("/admin/tenants/{}/invoices", tenant.id), json!({"month": month})).await
}

#[tokio::test]
async fn an_invoice_is_the_exact_sum_of_tiny_calls_rounded_once() {
    let (app, tenant) = TestApp::with_tenant(reporting(usage(3, 1))).await;
    for model in ["gpt-4o", "gpt-4o-mini", "gpt-4.1-nano"] {
        tenant.ask(model, "hi").await.ok();
    }
    tenant.post("/v1/provider-keys", json!({"provider": "openai", "api_key": "own"})).await.ok();
    tenant.ask("o1", "on their own key").await.ok();
    let rest = "tenant_id, user_id, key_id, provider, model, mode, input_tokens, cached_input_tokens, cache_write_tokens, long_cache_write_tokens,
        audio_input_tokens, output_tokens, reasoning_tokens, audio_output_tokens, tool_calls, audio_in_s, audio_out_s, characters, estimated, cost_picos, created_at";
    let multiply = format!(
        "WITH RECURSIVE copies (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM copies WHERE n < 6499)
        INSERT INTO usage_events (request_id, id, {rest}) SELECT request_id || '-' || n, id, {rest} FROM usage_events, copies"
    );
    app.database.run(&multiply).await.unwrap();
    move_to_january(&app).await;

    let (first, second) = tokio::join!(close(&app, &tenant, "2026-01"), close(&app, &tenant, "2026-01"));

    // 0.455, 11.375 and 0.6825 cents: 12.5125 in all. Rounded one by one they would make 12.
    let invoice = first.ok();
    let lines = invoice["lines"].as_array().unwrap();
    let line = |model: &str| {
        lines
            .iter()
            .find(|line| line["model"] == model)
            .map(|line| json!([line["cost"], line["amount_cents"]]))
            .unwrap()
    };
    assert_eq!(
        json!(["gpt-4.1-nano", "gpt-4o", "gpt-4o-mini"].map(line)),
        json!([["0.00455", 1], ["0.11375", 11], ["0.006825", 1]])
    );
    assert_has(&invoice, json!({"amount_cents": 13, "status": "open", "currency": "USD"}));
    assert_eq!([second.ok(), close(&app, &tenant, "2026-01").await.ok()], [invoice.clone(), invoice.clone()]);
    assert_eq!(
        (tenant.list("/v1/invoices").await, tenant.list("/v1/audit?action=invoice.create").await.len()),
        (vec![invoice.clone()], 1)
    );
    let path = format!("/v1/invoices/{}", first.id());
    app.tenant().await.get(&path).await.refused(404, "not_found", "invoice");
    tenant.add_user("admin", "public").await.get(&path).await.refused(403, "permission_denied", "billing.view");
    close(&app, &tenant, &chrono::Utc::now().format("%Y-%m").to_string()).await.refused(
        409,
        "period_open",
        "not ended",
    );
    let path = format!("/admin/tenants/{}/invoices/{}", tenant.id, first.id());
    assert_eq!(app.root().patch(&path, json!({"status": "paid"})).await.ok()["status"], "paid");
    app.root().patch(&path, json!({"status": "void"})).await.refused(409, "conflict", "final");
}

#[tokio::test]
async fn a_month_with_an_unpriced_model_closes_only_once_it_has_a_price() {
    let (mut app, tenant) = TestApp::with_tenant(reporting(usage(1_000_000, 0))).await;
    tenant.ask("openai/mystery", "hi").await.ok();
    move_to_january(&app).await;
    close(&app, &tenant, "2026-01").await.refused(409, "model_not_priced", "openai/mystery");

    app.stop();
    std::fs::write(app.config_file(), "embeddings.enabled = false\nprices.mystery = [{ input = 3 }]").unwrap();
    app.launch().await;

    assert_eq!(close(&app, &tenant, "2026-01").await.ok()["amount_cents"], 300);
    assert_has(&tenant.get("/v1/usage?month=2026-01").await.ok(), json!({"cost": "3", "unpriced_requests": 0}));
    app.run(&["check-ledger"]).await.unwrap();
}

#[tokio::test]
async fn reports_group_the_ledger_as_json_and_as_csv_that_stays_text() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let viewer = tenant.add_user("viewer", "public").await;
    tenant.ask("gpt-4o", "hi").await.ok();
    move_to_january(&app).await;
    for (user, model) in [(&*tenant, "gpt-4o"), (&viewer, "gpt-4o"), (&viewer, "openai/=cmd(),\"x\"")] {
        user.ask(model, "hi").await.ok();
    }
    let report = async |query: &str| tenant.get(&format!("/v1/usage/report?{query}")).await;

    let days = report("from=2026-01-01").await.data();

    assert_eq!((column(&days, "requests"), &days[0]["day"]), (json!([1, 3]), &json!("2026-01-15")));
    assert_eq!(column(&report("group_by=user,key").await.data(), "requests"), json!([1, 2]));
    assert_eq!(
        column(&report(&format!("group_by=mode&user_id={}", viewer.id.as_str().unwrap())).await.data(), "cost"),
        json!(["0.0000975"])
    );
    let csv = concat!(
        "\u{feff}",
        r#""model","requests","unpriced_requests","input_tokens","cached_input_tokens","output_tokens","tool_calls","#,
        "\"audio_in_s\",\"audio_out_s\",\"cost\"\n",
        "\"'=cmd(),\"\"x\"\"\",1,1,11,0,7,0,0,0,0\n\"gpt-4o\",2,0,22,0,14,0,0,0,0.000195\n",
    );
    assert_eq!(report("group_by=model&format=csv").await.body, csv);
    report("group_by=colour").await.refused(400, "invalid_request", "group_by");
    viewer.get("/v1/usage/report").await.refused(403, "permission_denied", "usage.view");
    assert!(app.tenant().await.list("/v1/usage/report").await.is_empty());
}

#[tokio::test]
async fn stripe_gets_what_its_own_sdk_would_send_and_its_signed_events_set_the_status() {
    let has_failed = Arc::new(AtomicBool::new(false));
    let stripe = Recorder::new(move |request| match request.path.split('/').nth(2).unwrap() {
        "invoiceitems" if request.body["amount"] == "75" && !has_failed.swap(true, Ordering::SeqCst) => {
            StatusCode::BAD_GATEWAY.into_response()
        }
        "customers" => Json(json!({"id": "cus_1", "object": "customer"})).into_response(),
        "invoices" => Json(json!({"id": "in_1", "object": "invoice"})).into_response(),
        _ => Json(json!({"id": "ii_1", "object": "invoiceitem"})).into_response(),
    });
    let builder =
        TestApp::builder().provider(reporting(usage(1_000_000, 1_000_000))).env("STRIPE_API_BASE", &stripe.url);
    let app = builder.env("STRIPE_API_KEY", STRIPE_KEY).env("STRIPE_WEBHOOK_SECRET", WEBHOOK_SECRET).start().await;
    let tenant = app.tenant().await;
    app.root()
        .put(
            &format!("/admin/tenants/{}/billing-account", tenant.id),
            json!({"email": "pay@farol.example", "stripe": true}),
        )
        .await
        .ok();
    for model in ["gpt-4o", "gpt-4o-mini"] {
        tenant.ask(model, "hi").await.ok();
    }
    move_to_january(&app).await;

    close(&app, &tenant, "2026-01").await.refused(502, "stripe_error", "resumes");
    let invoice = close(&app, &tenant, "2026-01").await;
    close(&app, &tenant, "2026-01").await.ok();

    assert_has(&invoice.ok(), json!({"status": "open", "provider_ref": "in_1", "amount_cents": 1325}));
    let mut ours = stripe.take();
    assert_eq!(ours.remove(3).header("idempotency-key").unwrap(), ours[3].header("idempotency-key").unwrap());
    let [failed, paid] = ["invoice.payment_failed", "invoice.paid"]
        .map(|kind| json!({"type": kind, "data": {"object": {"id": "in_1"}}}).to_string());
    let Some(printed) = sdk::run(
        "stripe_sdk.py",
        &[&stripe.url, STRIPE_KEY, &tenant.id, &invoice.id(), WEBHOOK_SECRET, &failed, &paid],
    )
    .await
    else {
        return;
    };
    let essence = |request: &Recorded| {
        json!([request.path, request.header("authorization"), request.header("stripe-version"), request.body])
    };
    assert_eq!(ours.iter().map(essence).collect::<Value>(), stripe.take().iter().map(essence).collect::<Value>());

    let [for_failed, for_paid, stale] = printed.lines().collect::<Vec<_>>().try_into().unwrap();
    let tell = async |event: &str, signature: &str| {
        Reply::of(
            app.stranger()
                .request(Method::POST, "/webhooks/stripe")
                .header("stripe-signature", signature)
                .body(event.to_owned()),
        )
        .await
    };
    for (event, signature) in [(&paid, for_failed), (&failed, stale), (&paid, "")] {
        tell(event, signature).await.refused(400, "invalid_signature", "Stripe-Signature");
    }
    for (event, signature, status, account) in [
        (&failed, for_failed, "past_due", "past_due"),
        (&paid, for_paid, "paid", "active"),
        (&failed, for_failed, "paid", "active"),
    ] {
        tell(event, signature).await.ok();
        assert_eq!(
            [&tenant.list("/v1/invoices").await[0]["status"], &tenant.get("/v1/billing-account").await.ok()["status"]],
            [status, account]
        );
    }
    assert!(!app.leaks("pay@farol").await);
}

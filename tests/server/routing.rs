use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use axum::http::StatusCode;
use axum::response::IntoResponse;

use crate::support::native::{self, CLAUDE};
use crate::support::*;

fn provider(name: &str, url: &str, more: &str) -> String {
    format!("[[providers]]\nname = '{name}'\nbase_url = '{url}'\n{more}\n")
}

/// Answers with the status in the model's name, or else as usual.
fn by_name() -> Recorder {
    Recorder::new(|request| match request.body["model"].as_str().and_then(|model| model.parse::<StatusCode>().ok()) {
        Some(status) => (status, [("retry-after-ms", "1")]).into_response(),
        None if request.header("authorization") == Some("Bearer own-and-bad") => {
            StatusCode::UNAUTHORIZED.into_response()
        }
        None => native::answer(request),
    })
}

#[tokio::test]
async fn a_passing_failure_is_retried_after_the_wait_that_it_asks_for_and_charged_once() {
    let times = Arc::new(parking_lot::Mutex::new(Vec::new()));
    let arrivals = Arc::clone(&times);
    let providers = Recorder::new(move |request| {
        arrivals.lock().push(std::time::Instant::now());
        match arrivals.lock().len() {
            1 => (StatusCode::TOO_MANY_REQUESTS, [("retry-after", "1")]).into_response(),
            2 => StatusCode::SERVICE_UNAVAILABLE.into_response(),
            _ => native::answer(request),
        }
    });
    let app = native::behind(&providers.url, "").start().await;
    let tenant = app.tenant().await;

    let reply = tenant.chat(with(chat("gpt-4o", "hi"), json!({"stream": true}))).await;

    assert!(
        reply.text() == "hi" && times.lock().windows(2).next().is_some_and(|pair| (pair[1] - pair[0]).as_secs() >= 1)
    );
    assert_has(&tenant.only_usage_event().await, json!({"success": true, "input_tokens": 100}));
    let receipt = tenant.get(&format!("/v1/requests/{}", reply.request_id())).await.ok();
    assert_has(&receipt, json!({"attempts": 3, "currency": "USD"}));
}

#[tokio::test]
async fn a_fallback_takes_over_and_the_one_row_names_it() {
    let (providers, silent) = (by_name(), Provider::new(async |_| std::future::pending().await));
    let alias = |name, model| {
        format!(
            "aliases.{name} = {{ deployments = [{{ model = '{model}' }}], fallbacks = ['{CLAUDE}'], timeout_seconds = 2 }}\n"
        )
    };
    let aliases = [
        alias("down", "openai/500"),
        alias("gone", "openai/404"),
        alias("slow", "silent/m"),
        alias("picky", "openai/400"),
    ]
    .concat();
    let app = native::behind(&providers.url, &(aliases + &provider("silent", &silent.url, ""))).start().await;
    for (name, tries) in [("down", 4), ("gone", 2), ("slow", 1)] {
        let tenant = app.tenant().await;
        // Room for one such call, so the reservation must move and not double.
        tenant.set_limits(json!({"tokens_per_month": 1500, "concurrent_calls": 1})).await.ok();

        assert_eq!(tenant.chat(with(chat(name, "hi"), json!({"max_tokens": 1000}))).await.text(), "hi");

        assert_eq!(providers.take().len(), tries);
        assert_has(
            &tenant.only_usage_event().await,
            json!({"provider": "anthropic", "model": CLAUDE, "success": true, "cost": "0.000286"}),
        );
    }
    let tenant = app.tenant().await;
    tenant.ask("picky", "hi").await.refused(400, "provider_rejected", "400");
    tenant.chat(with(chat("down", "hi"), json!({"seed": 1}))).await.refused(502, "provider_error", "500");
    assert!(providers.requests().iter().all(|request| request.path.ends_with("completions")));
}

#[tokio::test]
async fn deployments_share_the_calls_by_weight() {
    let config = "aliases.mix.deployments = [{ model = 'openai/heavy', weight = 3 }, { model = 'openai/light' }]";
    let app = TestApp::builder().config(config).start().await;
    let tenant = app.tenant().await;

    futures_util::future::join_all((0..300).map(|_| tenant.ask("mix", "hi"))).await;

    // 225 are expected, and these bounds are six deviations away.
    let heavy = app.provider.requests().iter().filter(|seen| seen.body["model"] == "heavy").count();
    assert!((180..270).contains(&heavy), "{heavy}");
}

#[tokio::test]
async fn a_dead_upstream_is_left_alone_and_tried_again_later() {
    let (is_dead, calls) = (Arc::new(AtomicBool::new(true)), Arc::new(AtomicUsize::new(0)));
    let (dead, counted) = (Arc::clone(&is_dead), Arc::clone(&calls));
    let providers =
        Recorder::new(move |request| match request.body["model"] == "gpt-4o" && dead.load(Ordering::SeqCst) {
            true => (StatusCode::BAD_GATEWAY, counted.fetch_add(1, Ordering::SeqCst).to_string()).into_response(),
            false => native::answer(request),
        });
    let app = native::behind(&providers.url, "upstream = { retries = 0, breaker_failures = 3, breaker_seconds = 5 }")
        .start()
        .await;
    let tenant = app.tenant().await;
    for _ in 0..3 {
        tenant.ask("gpt-4o", "hi").await.refused(502, "provider_error", "502");
    }

    let refused = tenant.ask("gpt-4o", "hi").await;

    refused.refused(503, "provider_down", "left alone");
    assert!(refused.header("retry-after").is_some() && calls.load(Ordering::SeqCst) == 3);
    tenant.ask("gpt-4o-mini", "hi").await.ok();
    is_dead.store(false, Ordering::SeqCst);
    eventually("it is tried again", async || (tenant.ask("gpt-4o", "hi").await.status == 200).then_some(())).await;
    tenant.ask("gpt-4o", "hi").await.ok();
}

#[tokio::test]
async fn a_failing_own_key_reaches_a_managed_one_only_by_the_tenants_choice() {
    let providers = by_name();
    let alias = format!(
        "aliases.any = {{ deployments = [{{ model = 'gemini-3.8-flash', weight = 99 }}, {{ model = 'gpt-4o' }}], fallbacks = ['{CLAUDE}'] }}"
    );
    let app = native::behind(&providers.url, &alias).start().await;
    let tenant = app.tenant().await;
    let key = tenant.post("/v1/provider-keys", json!({"provider": "openai", "api_key": "own-and-bad"})).await.id();
    for model in ["gpt-4o", "any"] {
        tenant.ask(model, "hi").await.refused(502, "provider_key_refused", "this tenant's");
    }
    assert_eq!(providers.take().len(), 2);

    tenant.patch(&format!("/v1/provider-keys/{key}"), json!({"fall_back_to_managed": true})).await.ok();

    tenant.ask("gpt-4o", "hi").await.ok();
    tenant.set_limits(json!({"managed": {"requests_per_day": 1}})).await.ok();
    tenant.ask("gpt-4o", "hi").await.refused(502, "provider_key_refused", "this tenant's");
    assert_eq!(column(&tenant.usage_events().await, "mode"), json!(["byok", "byok", "managed", "byok"]));
}

#[tokio::test]
async fn a_model_must_be_on_the_list_of_the_plan_the_tenant_and_the_key() {
    let (app, tenant, _providers) = native::start().await;
    app.root()
        .post("/admin/plans", json!({"name": "basic", "limits": {"models": ["gpt-*", "claude-*", "azure/*"]}}))
        .await
        .ok();
    let entitlement = json!({"plan": "basic", "limits": {"models": ["openai/gpt-4o", "claude-*", "gemini-*"]}});
    app.root().put(&format!("/admin/tenants/{}/entitlement", tenant.id), entitlement).await.ok();
    let new_key = |models: Value| json!({"user_id": tenant.id_of_owner(), "models": models});
    let narrow = app.user(tenant.post("/v1/keys", new_key(json!(["gpt-4*"]))).await.ok()["key"].as_str().unwrap());

    assert_eq!(
        column(&tenant.list("/v1/models").await, "id"),
        json!(["gpt-4o", "gpt-4o+rag", "gpt-4o+agent", CLAUDE, format!("{CLAUDE}+rag"), format!("{CLAUDE}+agent")])
    );
    assert_eq!(column(&narrow.list("/v1/models").await, "id"), json!(["gpt-4o", "gpt-4o+rag", "gpt-4o+agent"]));
    for model in ["gpt-4o", "openai/gpt-4o", "gpt-4o+rag"] {
        narrow.ask(model, "hi").await.ok();
    }
    for (user, model) in [
        (&narrow, CLAUDE),
        (&tenant, "gpt-4o-mini"),
        (&tenant, "gemini-3.8-flash"),
        (&tenant, "azure/gpt-4o"),
        (&tenant, "extractive"),
    ] {
        user.ask(model, "hi").await.refused(403, "model_not_allowed", model);
    }
    for wider in [Value::Null, json!(["gpt-*"])] {
        narrow.post("/v1/keys", new_key(wider)).await.refused(403, "permission_denied", "model");
    }
    narrow.post("/v1/keys", new_key(json!(["gpt-4o"]))).await.ok();
}

#[tokio::test]
async fn a_tenant_with_a_region_is_served_only_there() {
    let (here, away) = (Provider::failing(500, json!({})), Provider::echo());
    let alias = "aliases.any = { deployments = [{ model = 'here/m' }, { model = 'away/m', weight = 99 }], fallbacks = ['gpt-4o'] }\n";
    let app = TestApp::builder()
        .config(
            &[alias, &provider("here", &here.url, "region = 'BR'"), &provider("away", &away.url, "region = 'us'")]
                .concat(),
        )
        .start()
        .await;
    let tenant = app.tenant().await;
    app.root().patch(&format!("/admin/tenants/{}", tenant.id), json!({"region": "br"})).await.ok();

    tenant.ask("any", "hi").await.refused(502, "provider_error", "500");

    for model in ["away/m", "gpt-4o"] {
        tenant.ask(model, "hi").await.refused(403, "outside_region", "`br`");
    }
    assert!(away.requests().is_empty() && app.provider.requests().is_empty());
    assert!(!tenant.body_of("/v1/models").await.contains("away/"));
    tenant.post("/v1/provider-keys", json!({"provider": "openai", "api_key": "own", "region": "br"})).await.ok();
    tenant.ask("gpt-4o", "hi").await.ok();
}

#[tokio::test]
async fn a_models_name_cannot_carry_personal_data_out() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    tenant.ask(&format!("openai/{CPF}"), "hi").await.refused(404, "model_not_found", "[CPF]");
    assert!(app.provider.requests().is_empty());
}

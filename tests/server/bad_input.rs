use reqwest::{Body, Method};

use crate::support::*;

#[tokio::test]
async fn a_bad_chat_request_names_its_fault_and_reaches_neither_provider_nor_ledger() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    for body in ["{\"model\": ", "", "{} trailing", &"[".repeat(10_000).replacen('[', "{\"a\":", 1)] {
        Reply::of(tenant.request(Method::POST, "/v1/chat/completions").body(body.to_owned())).await.refused(
            400,
            "invalid_json",
            "not valid JSON",
        );
    }
    let faults = [
        (json!({"model": null}), "model is required"),
        (json!({"model": "gpt-4o\u{0}"}), "printable"),
        (json!({"messages": []}), "messages is required"),
        (json!({"messages": ["hi"]}), "messages[0]"),
        (json!({"messages": [{"role": "user", "content": 5}]}), "messages[0].content"),
        (json!({"stream": "yes"}), "stream must be"),
        (json!({"stream": true, "stream_options": 1}), "stream_options"),
        (json!({"max_tokens": -1}), "max_tokens"),
        (json!({"max_completion_tokens": u64::MAX}), "max_completion_tokens"),
        (json!({"n": 0}), "n must be"),
        (json!({"portaria": {"topk": 3}}), "topk"),
        (json!({"portaria": {"top_k": 101}}), "portaria.top_k"),
        (json!({"model": "extractive", "messages": [{"role": "system", "content": "hi"}]}), "user message"),
    ];
    for (fields, cause) in faults {
        tenant.chat(with(chat("gpt-4o", "hi"), fields)).await.refused(400, "invalid_request", cause);
    }
    tenant.chat(json!([])).await.refused(400, "invalid_request", "must be a JSON object");
    tenant.ask("mystery-7b", "hi").await.refused(404, "model_not_found", "`mystery-7b` is not known");
    tenant.ask("gpt-4o+magic", "hi").await.refused(404, "model_not_found", "one suffix");

    assert!(app.provider.requests().is_empty() && tenant.usage_events().await.is_empty());
}

#[tokio::test]
async fn a_body_over_the_limit_is_refused_whether_or_not_it_declares_its_length() {
    let app = TestApp::builder().config("server.max_body_bytes = 2000\ndocuments.max_file_bytes = 5000").start().await;
    let tenant = app.tenant().await;
    let endless = futures_util::stream::iter((0..40).map(|_| Ok::<_, std::io::Error>(" ".repeat(100))));

    tenant.ask("gpt-4o", &"x".repeat(8_000_000)).await.refused(413, "request_too_large", "limit of 2000 bytes");
    Reply::of(tenant.request(Method::POST, "/v1/search").body(Body::wrap_stream(endless))).await.refused(
        413,
        "request_too_large",
        "2000",
    );
    tenant.upload("big.txt", "x ".repeat(4_000_000), &[]).await.refused(
        413,
        "request_too_large",
        "limit of 5000 bytes",
    );
    tenant.upload("big.txt", "x".repeat(5001), &[]).await.refused(413, "file_too_large", "5000 bytes");
    tenant.upload("fits.txt", "x".repeat(5000), &[]).await.ok();
}

#[tokio::test]
async fn other_routes_refuse_in_the_same_shape() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let user = json!({"email": "a@farol.example", "role": "viewer"});
    let faults = [
        (tenant.post("/v1/users", with(user.clone(), json!({"role": "wizard"}))).await, "wizard"),
        (
            tenant.post("/v1/users", with(user.clone(), json!({"email": "nobody"}))).await,
            "email: expected an e-mail address",
        ),
        (
            tenant.post("/v1/users", with(user.clone(), json!({"access_level": "secret"}))).await,
            "access_level: unknown variant",
        ),
        (tenant.post("/v1/users", with(user, json!({"name": "a\u{0}b"}))).await, "name: expected one line"),
        (tenant.post("/v1/search", json!({"query": " "})).await, "query is empty"),
        (tenant.post("/v1/search", json!({"query": "a", "top_k": 0})).await, "top_k"),
        (tenant.post("/v1/documents", json!({})).await, "multipart/form-data"),
        (tenant.upload("a.txt", "Text.", &[("access_level", "secret")]).await, "access_level: expected public"),
        (tenant.upload("a.txt", "Text.", &[("level", "confidential")]).await, "level: unknown field"),
        (tenant.get("/v1/audit?action=%00").await, "NUL"),
        (tenant.get("/v1/usage?month=soon").await, "YYYY-MM"),
        (tenant.set_limits(json!({"tokens_per_mont": 5})).await, "tokens_per_mont"),
        (app.root().post("/admin/tenants", json!({"name": "x", "type": "club"})).await, "type: unknown variant"),
    ];
    faults.iter().for_each(|(reply, cause)| reply.refused(400, "invalid_request", cause));
    tenant.get("/v1/documents/not-an-id").await.refused(404, "not_found", "document");
    tenant.post("/chat/completions", json!({})).await.refused(404, "unknown_route", "must end in /v1");
    tenant.get("/v1/search").await.refused(405, "method_not_allowed", "GET");
    assert_eq!((tenant.list("/v1/users").await.len(), tenant.list("/v1/documents").await.len()), (1, 0));
}

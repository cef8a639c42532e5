use std::io::ErrorKind;
use std::net::TcpListener;

use axum::response::{IntoResponse, Redirect};

use crate::support::command::Ran;
use crate::support::*;

const OWN_KEY: &str = "sk-own-7Hq2LmX94bTe";
const ALLOW_PRIVATE: &str = "upstream.allow_private_tenant_urls = true";

fn own_key(base_url: Option<&str>) -> Value {
    json!({"provider": "openai", "api_key": OWN_KEY, "base_url": base_url})
}

/// A bare socket and its URL. A stand-in would record nothing of a TLS connection.
fn private_server() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let url = format!("https://{}", listener.local_addr().unwrap());
    (listener, url)
}

#[tokio::test]
async fn a_tenants_own_key_wins_is_never_shown_and_can_be_revoked() {
    let (mut app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let neighbour = app.tenant().await;
    tenant.ask("gpt-4o", "before").await.ok();
    let created = tenant.post("/v1/provider-keys", own_key(None)).await;
    let path = format!("/v1/provider-keys/{}", created.id());

    tenant.ask("gpt-4o", "own").await.ok();
    neighbour.ask("gpt-4o", "neighbour").await.ok();
    app.stop();
    assert!(!app.leaks(OWN_KEY).await);
    app.launch().await;
    tenant.ask("gpt-4o", "own, after a restart").await.ok();
    let shown = [
        created,
        tenant.get(&path).await,
        tenant.get("/v1/provider-keys").await,
        tenant.delete(&path).await,
        tenant.get("/v1/audit").await,
    ];
    tenant.ask("gpt-4o", "after").await.ok();

    assert!(shown.iter().all(|reply| reply.status == 200 && !reply.body.contains("7Hq2")));
    let used: Vec<_> = app.provider.requests().iter().map(|seen| seen.authorization.ends_with(OWN_KEY)).collect();
    assert_eq!(used, [false, true, false, true, false]);
    assert_eq!(column(&tenant.usage_events().await, "mode"), json!(["managed", "byok", "byok", "managed"]));
    assert_eq!(app.database.count("secrets").await, 0);
}

#[tokio::test]
async fn a_refused_key_is_not_echoed_and_does_not_fall_back() {
    for (status, code, cause) in
        [(401, "provider_key_refused", "this tenant's provider key"), (500, "provider_error", "Bad key [KEY] or [KEY]")]
    {
        let provider =
            Provider::failing(status, json!({"error": {"message": format!("Bad key '{OWN_KEY}' or sk-own***4bTe")}}));
        let (app, tenant) = TestApp::with_tenant(provider).await;
        tenant.post("/v1/provider-keys", own_key(None)).await.ok();

        let reply = tenant.ask("gpt-4o", "hi").await;

        reply.refused(502, code, cause);
        assert!(![reply.body, app.log(), tenant.body_of("/v1/audit").await].concat().contains("4bTe"));
        app.provider.only_request();
    }
}

#[tokio::test]
async fn a_tenants_url_cannot_reach_a_private_address() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let (inside, https) = private_server();
    tenant.post("/v1/provider-keys", own_key(Some(&https))).await.refused(400, "invalid_request", "loopback");
    tenant
        .post("/v1/provider-keys", own_key(Some(&https.replace("https://127.0.0.1", "http://localhost"))))
        .await
        .refused(400, "invalid_request", "https");
    tenant.post("/v1/provider-keys", own_key(Some(&https.replace("127.0.0.1", "localhost")))).await.ok();

    tenant.ask("gpt-4o", "hi").await.refused(502, "provider_url_refused", "loopback");

    assert_eq!(inside.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[tokio::test]
async fn an_allowed_url_gets_only_the_tenants_key_and_its_redirects_are_not_followed() {
    let app = TestApp::builder().config(ALLOW_PRIVATE).start().await;
    let (tenant, own) = (app.tenant().await, Provider::echo());
    let target = format!("{}/chat/completions", own.url);
    let redirecting = Provider::new(move |_| std::future::ready(Redirect::temporary(&target).into_response()));

    tenant.post("/v1/provider-keys", own_key(Some(&redirecting.url))).await.ok();
    tenant.ask("gpt-4o", "hi").await.refused(502, "provider_error", "redirects are not followed");
    tenant.post("/v1/provider-keys", with(own_key(Some(&own.url)), json!({"provider": "ours"}))).await.ok();
    tenant.ask("ours/mistral", "hi").await.ok();

    let seen = own.only_request();
    assert_eq!((seen.authorization, &seen.body["model"]), (format!("Bearer {OWN_KEY}"), &json!("mistral")));
    assert!(app.provider.requests().is_empty());
}

#[tokio::test]
async fn a_key_can_be_tested_and_rotated_in_place() {
    let providers = Recorder::new(|request| match request.header("authorization") {
        Some("Bearer stale") => axum::http::StatusCode::UNAUTHORIZED.into_response(),
        _ => native::answer(request),
    });
    let app = native::behind(&providers.url, "").start().await;
    let tenant = app.tenant().await;
    let path = format!(
        "/v1/provider-keys/{}",
        tenant.post("/v1/provider-keys", json!({"provider": "anthropic", "api_key": "stale"})).await.id()
    );
    let test = async || tenant.post(&format!("{path}/test"), json!({})).await.ok();
    assert_eq!(test().await["error"]["code"], "provider_key_refused");

    tenant.post(&format!("{path}/rotate"), json!({"api_key": OWN_KEY})).await.ok();

    assert!(test().await["ok"] == true && tenant.usage_events().await.is_empty());
    tenant.ask(native::CLAUDE, "hi").await.ok();
    assert_eq!(
        (providers.last().header("authorization"), app.database.count("secrets").await),
        (Some(&*format!("Bearer {OWN_KEY}")), 1)
    );
    tenant.delete(&path).await.ok();
    tenant.post(&format!("{path}/rotate"), json!({"api_key": OWN_KEY})).await.refused(404, "not_found", "provider key");
}

#[tokio::test]
async fn a_tenants_service_account_cannot_send_its_token_request_to_a_private_address() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let (inside, https) = private_server();
    let named = https.replace("127.0.0.1", "localhost");
    let key = |token_uri: &str| json!({"provider": "vertex", "base_url": named, "api_key": native::service_account(token_uri)});
    tenant.post("/v1/provider-keys", key(&https)).await.refused(400, "invalid_request", "token_uri");
    tenant.post("/v1/provider-keys", json!({"provider": "vertex", "api_key": "a key"})).await.refused(
        400,
        "invalid_request",
        "service account",
    );
    tenant.post("/v1/provider-keys", key(&named)).await.ok();

    tenant.ask("vertex/gemini-3.8-flash", "hi").await.refused(502, "provider_url_refused", "loopback");

    assert_eq!(inside.accept().unwrap_err().kind(), ErrorKind::WouldBlock);
}

#[tokio::test]
async fn the_master_key_can_be_rotated_with_nothing_lost() {
    let (mut app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    tenant.post("/v1/provider-keys", own_key(None)).await.ok();
    tenant.note("public", "The gate opens at seven.").await;
    let file = app.data_dir().join("master.key");
    let old = std::fs::read_to_string(&file).unwrap();
    assert!(app.run(&["rotate-master-key"]).await.unwrap_err().contains("another Portaria server"));
    app.stop();

    app.run(&["rotate-master-key"]).await.unwrap();

    Ran::from(app.command("owner-key").env("PORTARIA_MASTER_KEY", &old).output().unwrap())
        .failed(1, "master key is not the one");
    // As if it had been cut short before it renamed its file.
    std::fs::rename(&file, file.with_extension("key.next")).unwrap();
    std::fs::write(&file, &old).unwrap();
    app.launch().await;
    assert_eq!(tenant.ask("gpt-4o+rag", "When does the gate open?").await.citations().len(), 1);
    assert!(
        app.provider.last_request().authorization.ends_with(OWN_KEY) && std::fs::read_to_string(&file).unwrap() != old
    );
    assert_eq!(tenant.get("/v1/audit/verify").await.ok()["ok"], true);
}

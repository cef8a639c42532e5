//! Metrics, traces, logs and TLS.

use axum::response::IntoResponse;

use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn metrics_and_traces_tell_of_a_call_and_nothing_of_its_content() {
    const TRACE: &str = "0af7651916cd43dd8448eb211c80319c";
    let collector = Recorder::new(|_| ().into_response());
    let mut app = TestApp::builder().env("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.url).start().await;
    let tenant = app.tenant().await;
    Reply::of(
        tenant.start_chat(&chat("gpt-4o", "a zebra")).header("traceparent", format!("00-{TRACE}-b7ad6b7169203331-01")),
    )
    .await
    .ok();
    tenant.get("/v1/zebra").await.refused(404, "unknown_route", "no route");
    tenant.get("/metrics").await.refused(401, "invalid_api_key", "root key");
    let metrics = app.root().body_of("/metrics").await;

    app.stop();

    let exports = collector.requests();
    assert!(!exports.is_empty());
    assert!(
        exports.iter().all(|export| export.path == "/v1/traces" && !export.text().contains("zebra"))
            && !metrics.contains("zebra")
    );
    let encoded: Vec<_> = exports.iter().map(|export| hex::encode(&export.raw)).collect();
    let args: Vec<_> = [&metrics].into_iter().chain(&encoded).map(String::as_str).collect();
    let Some(parsed) = sdk::run("telemetry.py", &args).await else { return };
    let parsed: Value = serde_json::from_str(&parsed).unwrap();
    let named = |list: &str, name: &str| {
        parsed[list].as_array().unwrap().iter().find(|one| one["name"] == name).unwrap().clone()
    };
    assert_has(
        &named("samples", "portaria_output_tokens_total"),
        json!({"value": 7, "model": "gpt-4o", "provider": "openai", "outcome": "ok"}),
    );
    let request = named("spans", "POST /v1/chat/completions");
    assert_has(&request, json!({"trace": TRACE, "parent": "b7ad6b7169203331", "http.response.status_code": 200}));
    let call = json!({
        "parent": request["id"], "gen_ai.operation.name": "chat", "gen_ai.provider.name": "openai", "gen_ai.request.model": "gpt-4o",
        "gen_ai.usage.input_tokens": 11, "gen_ai.usage.output_tokens": 7,
    });
    assert_has(&named("spans", "chat gpt-4o"), call);
    assert_eq!(named("spans", "mask")["parent"], request["id"]);
}

#[tokio::test]
async fn json_logs_are_json_and_masked() {
    let provider = Provider::failing(400, json!({"error": {"message": format!("bad \"{CPF}\"")}}));
    let app = TestApp::builder()
        .provider(provider)
        .env("PORTARIA_LOG_FORMAT", "json")
        .env("RUST_LOG", "portaria=debug")
        .start()
        .await;

    let reply = app.tenant().await.ask("gpt-4o", "hi").await;

    let lines: Vec<Value> = app.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert!(
        lines
            .iter()
            .any(|line| line["level"] == "DEBUG" && line["message"].as_str().unwrap().ends_with("bad \"[CPF]\""))
    );
    assert!(lines.iter().any(|line| line["request_id"] == reply.request_id() && line["status"] == 400));
}

#[tokio::test]
async fn tls_is_served_from_pem_files() {
    let folder = tempfile::tempdir().unwrap();
    let flags = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    let Some(_) = std::process::Command::new("openssl")
        .args(flags.split(' '))
        .current_dir(folder.path())
        .output()
        .ok()
        .or_else(|| skip("openssl"))
    else {
        return;
    };
    let [certificate, key] = ["cert.pem", "key.pem"].map(|name| folder.path().join(name));
    let app = TestApp::builder()
        .config(&format!("server.tls = {{ certificate = {certificate:?}, key = {key:?} }}"))
        .start()
        .await;
    let trusted = reqwest::Certificate::from_pem(&std::fs::read(certificate).unwrap()).unwrap();
    let client = reqwest::Client::builder().no_proxy().tls_certs_only([trusted]).build().unwrap();

    assert!(client.get(format!("{}/healthz", app.url.replace("https:", "http:"))).send().await.is_err());
    assert!(
        app.url.starts_with("https:")
            && client.get(format!("{}/healthz", app.url)).send().await.unwrap().status() == 200
    );
}

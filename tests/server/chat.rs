use axum::response::IntoResponse;

use crate::support::*;

#[tokio::test]
async fn a_plain_call_passes_through_with_the_fields_we_do_not_know() {
    let answer = json!({"id": "x", "choices": [{"message": {"content": "hi", "novel": 1}}], "usage": provider::usage(3, 2), "region": "south"});
    let (app, tenant) = TestApp::with_tenant(Provider::failing(200, answer.clone())).await;
    let request = json!({
        "model": "gpt-4o", "temperature": 0.7, "seed": 52998224725_u64, "future_option": {"deep": [1, null, "ç"]},
        "messages": [{"role": "critic", "content": [{"type": "hologram", "x": 1}], "cache_control": {"type": "ephemeral"}}],
    });

    let reply = tenant.chat(request.clone()).await;

    let sent = app.provider.only_request();
    assert_eq!((sent.raw, sent.authorization), (request.to_string(), format!("Bearer {}", Provider::MANAGED_KEY)));
    assert_eq!(reply.ok(), answer);
    let event = tenant.only_usage_event().await;
    let expected = json!({
        "request_id": reply.header("x-request-id"), "user_id": tenant.id_of_owner(), "provider": "openai", "model": "gpt-4o", "mode": "managed",
        "input_tokens": 3, "output_tokens": 2, "estimated": false, "success": true, "error_code": null,
    });
    assert_has(&event, expected);
}

#[tokio::test]
async fn every_listed_model_can_be_called_on_its_provider() {
    let local = Provider::echo();
    let config = format!("[[providers]]\nname = 'local'\nbase_url = '{}'\nmodels = ['llama*', 'phi4']", local.url);
    let app = TestApp::builder().config(&config).start().await;
    let tenant = app.tenant().await;

    let names = column(&tenant.list("/v1/models").await, "id");

    let plain = ["local/gpt-4o", "llama3", "phi4", "gpt-4o", "openai/llama3"];
    let expected: Vec<_> = ["extractive".to_owned()]
        .into_iter()
        .chain(plain.iter().flat_map(|name| [name.to_string(), format!("{name}+rag"), format!("{name}+agent")]))
        .collect();
    let (embedding, chatting): (Vec<_>, Vec<_>) =
        names.as_array().unwrap().iter().partition(|name| name.as_str().unwrap().contains("embed"));
    assert_eq!(
        (json!(chatting), json!(embedding)),
        (json!(expected), json!(["local/text-embedding-3-small", "text-embedding-3-small"]))
    );
    for name in plain {
        tenant.ask(name, "hi").await.ok();
        assert_eq!(tenant.get(&format!("/v1/models/{name}")).await.id(), name);
    }
    let asked =
        |provider: &Provider| provider.requests().iter().map(|seen| seen.body["model"].clone()).collect::<Value>();
    assert_eq!(
        (asked(&local), asked(&app.provider)),
        (json!(["gpt-4o", "llama3", "phi4"]), json!(["gpt-4o", "llama3"]))
    );
    assert_eq!(local.last_request().authorization, "");
    assert_eq!(
        column(&tenant.add_user("ai_agent", "public").await.list("/v1/models").await, "id"),
        json!(["extractive"])
    );
}

#[tokio::test]
async fn a_provider_that_fails_gives_a_clear_error_and_one_row() {
    let provider = Provider::new(async |request| {
        let error = |code| axum::Json(json!({"error": {"message": format!("no luck for {CPF}"), "code": code}}));
        match request["messages"][0]["content"].as_str().unwrap() {
            "garbage" => ([("content-type", "text/html")], "<html>").into_response(),
            "silence" => std::future::pending().await,
            status => (
                status.parse::<axum::http::StatusCode>().unwrap(),
                [("retry-after", "7")],
                error("context_length_exceeded"),
            )
                .into_response(),
        }
    });
    let app = TestApp::builder().provider(provider).config("upstream.idle_seconds = 2").start().await;
    let cases = [
        ("500", 502, "provider_error", "no luck for [CPF]", false),
        ("400", 400, "context_length_exceeded", "no luck", false),
        ("429", 429, "provider_rate_limited", "429", false),
        ("garbage", 502, "provider_bad_response", "not in the format of its API", true),
        ("silence", 504, "provider_timeout", "in time", true),
    ];
    for ((trigger, status, code, cause, may_have_cost), stream) in
        cases.into_iter().flat_map(|case| [(case, false), (case, true)])
    {
        let tenant = app.tenant().await;

        let reply = tenant.chat(with(chat("gpt-4o", trigger), json!({"stream": stream}))).await;

        reply.refused(status, code, cause);
        assert_eq!(reply.header("retry-after"), matches!(trigger, "429" | "500").then_some("7"));
        let event = tenant.only_usage_event().await;
        assert_eq!(
            (&event["success"], &event["error_code"], &event["estimated"]),
            (&json!(false), &json!(code), &json!(may_have_cost))
        );
        assert_eq!(event["input_tokens"] != 0, may_have_cost);
    }
}

#[tokio::test]
async fn a_provider_that_is_down_costs_nothing() {
    let (_held, closed) = closed_port();
    let app = TestApp::builder().env("OPENAI_BASE_URL", format!("http://{closed}/v1")).start().await;
    let tenant = app.tenant().await;

    tenant.ask("gpt-4o", "hi").await.refused(502, "provider_unreachable", "cannot be reached");

    assert_eq!(tenant.only_usage_event().await["input_tokens"], 0);
    assert!(tenant.list("/v1/models").await.iter().any(|model| model["id"] == "gpt-4o-mini+rag"));
}

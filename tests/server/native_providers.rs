//! Anthropic and Gemini, behind OpenAI's chat format.

use axum::Json;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use futures_util::{StreamExt, stream};

use crate::support::native::{CLAUDE, GEMINI, MODELS, Plan, SIGNATURE, tools, wire};
use crate::support::provider::event_stream;
use crate::support::*;

const SAID: &str = "Sou ana@example.com";

fn with_tools(model: &str, stream: bool) -> Value {
    with(chat(model, SAID), json!({"tools": tools(), "stream": stream}))
}

fn call(id: &str, arguments: &str) -> Value {
    json!({"id": id, "type": "function", "function": {"name": "note", "arguments": arguments}})
}

#[tokio::test]
async fn parallel_calls_come_out_alike_and_the_same_work_gives_the_same_row() {
    let (_app, tenant, _providers) = native::start().await;
    for (model, stream) in MODELS.into_iter().flat_map(|model| [(model, false), (model, true)]) {
        let reply = tenant.chat(with_tools(model, stream)).await;

        let calls = reply.tool_calls();
        let arguments: Vec<_> = calls.iter().map(|call| call["function"]["arguments"].as_str().unwrap()).collect();
        assert_eq!(arguments, [r#"{"text":"Sou ana@example.com"}"#, r#"{"text":"ação"}"#, "{}"], "{model}");
        assert!(
            calls[0]["id"] != calls[1]["id"]
                && calls[1]["id"] != calls[2]["id"]
                && reply.body.contains(r#""finish_reason":"tool_calls""#)
        );
        assert_eq!(reply.text(), "Checking.");
        assert!(model == "gpt-4o" || reply.message_part("/reasoning_content") == format!("They said {SAID}."));
        let row = json!({"input_tokens": 100, "cached_input_tokens": 60, "output_tokens": 20, "reasoning_tokens": 5, "tool_calls": 3, "estimated": false});
        assert_has(tenant.usage_events().await.last().unwrap(), row);
    }
}

#[tokio::test]
async fn reasoning_and_signatures_reach_the_provider_again_unchanged_and_only_for_their_user() {
    let (mut app, tenant, providers) = native::start().await;
    let colleague = tenant.add_user("viewer", "public").await;
    let signed = [
        (
            CLAUDE,
            "/messages/1/content/0",
            json!({"type": "thinking", "thinking": "They said Sou [EMAIL_1].", "signature": SIGNATURE}),
        ),
        (GEMINI, "/contents/1/parts/0/thoughtSignature", json!(SIGNATURE)),
    ];
    for ((model, pointer, material), stream) in signed.iter().flat_map(|case| [(case, false), (case, true)]) {
        let calls = tenant.chat(with_tools(model, stream)).await.tool_calls();
        // Another address comes first now, so masking the restored text again would not give what was signed.
        let mut history = vec![
            json!({"role": "user", "content": format!("bia@example.com? {SAID}")}),
            json!({"role": "assistant", "tool_calls": calls}),
        ];
        history.extend(calls.iter().map(|call| json!({"role": "tool", "tool_call_id": call["id"], "content": "done"})));
        let next_turn = json!({"model": model, "messages": history, "tools": tools()});
        app.restart().await;

        tenant.chat(next_turn.clone()).await.ok();
        assert_eq!(providers.last().body.pointer(pointer), Some(material));
        colleague.chat(next_turn).await.ok();
        assert!(!providers.last().text().contains(SIGNATURE));
    }
    assert!(!app.leaks(SIGNATURE).await);
}

#[tokio::test]
async fn tool_results_form_one_turn_straight_after_their_calls() {
    let (_app, tenant, providers) = native::start().await;
    let image = json!({"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}});
    let history = json!([
        {"role": "user", "content": "Go"},
        {"role": "assistant", "content": "", "tool_calls": [call("a.1", "{}"), call("b", "")]},
        {"role": "tool", "tool_call_id": "b", "content": [{"type": "text", "text": "second"}, image]},
        {"role": "user", "content": "And so?"},
        {"role": "tool", "tool_call_id": "a.1", "content": "first"},
    ]);

    tenant.chat(json!({"model": CLAUDE, "messages": history})).await.ok();
    tenant.chat(json!({"model": GEMINI, "messages": history})).await.ok();

    let [anthropic, gemini] = providers.requests().try_into().unwrap();
    let (turns, text) = (anthropic.body["messages"].as_array().unwrap(), |text| json!({"type": "text", "text": text}));
    assert_eq!(column(turns, "role"), json!(["user", "assistant", "user"]));
    let picture = json!({"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "AAAA"}});
    let result = |id, content| json!({"type": "tool_result", "tool_use_id": id, "content": content});
    assert_eq!(
        turns[2]["content"],
        json!([result("b", json!([text("second"), picture])), result("a_1", json!([text("first")])), text("And so?")])
    );
    let response = |output| json!({"functionResponse": {"name": "note", "response": {"output": output}}});
    let picture = json!({"inlineData": {"mimeType": "image/png", "data": "AAAA"}});
    assert_eq!(
        gemini.body["contents"][2]["parts"],
        json!([response("first"), response("second"), picture, {"text": "And so?"}])
    );
}

#[tokio::test]
async fn what_a_provider_cannot_take_is_refused_by_name_and_costs_nothing() {
    let (_app, tenant, providers) = native::start().await;
    let image = |url| json!([{"role": "user", "content": [{"type": "image_url", "image_url": {"url": url}}]}]);
    let audio = json!([{"role": "user", "content": [{"type": "input_audio", "input_audio": {"data": "AAAA", "format": "wav"}}]}]);
    for (model, fields, name) in [
        (CLAUDE, json!({"n": 2}), "`n`"),
        (CLAUDE, json!({"seed": 1}), "`seed`"),
        (CLAUDE, json!({"response_format": {"type": "json_object"}}), "json_object"),
        (CLAUDE, json!({"messages": audio}), "audio/wav in messages[0]"),
        (GEMINI, json!({"logit_bias": {"1": 2}}), "`logit_bias`"),
        (GEMINI, json!({"messages": image("data:application/pdf;base64,AAAA")}), "`image_url` in messages[0]"),
        ("gpt-4o", json!({"Model": "o1"}), "`Model`"),
        ("gpt-4o", json!({"models": ["o1"]}), "`models`"),
        (GEMINI, json!({"tools": [{"type": "custom", "custom": {"name": "x"}}]}), "tools[0]"),
        (GEMINI, json!({"novel": true}), "`novel`"),
        ("gpt-4o", json!({"service_tier": "priority"}), "`service_tier`"),
    ] {
        tenant.chat(with(chat(model, "hi"), fields)).await.refused(400, "unsupported_parameter", name);
    }
    for url in ["gs://bucket/a.png", "https://generativelanguage.googleapis.com/v1beta/files/a"] {
        tenant.chat(json!({"model": GEMINI, "messages": image(url)})).await.refused(400, "invalid_request", "own key");
    }
    let broken = json!([{"role": "user", "content": "Go"}, {"role": "assistant", "tool_calls": [call("a", "{oops")]}]);
    for model in [CLAUDE.to_owned(), format!("{GEMINI}+rag")] {
        tenant.chat(json!({"model": model, "messages": broken})).await.refused(400, "invalid_request", "messages[1]");
    }
    tenant.post("/v1/embeddings", json!({"model": CLAUDE, "input": "a"})).await.refused(
        400,
        "unsupported_parameter",
        "embeddings",
    );
    assert!(providers.requests().is_empty() && tenant.usage_events().await.is_empty());

    tenant
        .chat(with(chat(CLAUDE, "hi"), json!({"n": 1, "temperature": 1, "logprobs": false, "seed": null})))
        .await
        .ok();
    assert_eq!(
        providers.last().body,
        json!({"model": CLAUDE, "max_tokens": 128_000, "messages": [{"role": "user", "content": [{"type": "text", "text": "hi"}]}]})
    );
}

#[tokio::test]
async fn gemini_makes_one_call_when_parallel_calls_are_off() {
    let (_app, tenant, _providers) = native::start().await;
    for stream in [false, true] {
        assert_eq!(
            tenant
                .chat(with(with_tools(GEMINI, stream), json!({"parallel_tool_calls": false})))
                .await
                .tool_calls()
                .len(),
            1
        );
    }
}

#[tokio::test]
async fn sampling_goes_to_anthropic_in_the_version_that_takes_it() {
    let (_app, tenant, providers) = native::start().await;
    let request = with(chat(CLAUDE, "hi"), json!({"temperature": 0.2}));

    tenant.chat(request.clone()).await.ok();

    let sent = providers.last();
    assert_eq!(
        (sent.header("anthropic-version"), sent.header("x-api-key"), &sent.body["temperature"]),
        (Some("2023-06-01"), Some(native::KEY), &json!(0.2))
    );
    tenant
        .post("/v1/provider-keys", json!({"provider": "anthropic", "api_key": "own", "api_version": "2026-10-21"}))
        .await
        .ok();
    tenant.chat(request).await.refused(400, "unsupported_parameter", "`temperature`");
}

#[tokio::test]
async fn azure_without_a_version_takes_its_v1_api() {
    let (_app, tenant, providers) = native::start().await;
    tenant
        .post("/v1/responses", json!({"model": "azure-v1/my-deployment", "input": "hi", "max_output_tokens": 20}))
        .await
        .ok();
    let sent = providers.last();
    assert_eq!(sent.body["max_completion_tokens"], 20);
    assert_eq!(
        (sent.path.as_str(), sent.header("api-key"), &sent.body["model"]),
        ("/openai/v1/chat/completions", Some(native::KEY), &json!("my-deployment"))
    );
}

#[tokio::test]
async fn stop_reasons_and_errors_are_translated() {
    let providers = Recorder::new(|request| {
        let said =
            request.body.pointer("/messages/0/content/0/text").or(request.body.pointer("/contents/0/parts/0/text"));
        let (status, body) = said.unwrap().as_str().unwrap().split_once(' ').unwrap();
        (status.parse::<StatusCode>().unwrap(), Json(serde_json::from_str::<Value>(body).unwrap())).into_response()
    });
    let app = native::behind(&providers.url, "upstream.retries = 0").start().await;
    let tenant = app.tenant().await;
    let answered = async |model, status: u16, body: Value| tenant.ask(model, &format!("{status} {body}")).await;
    for (model, body, reason) in [
        (CLAUDE, json!({"content": [], "stop_reason": "max_tokens"}), "length"),
        (CLAUDE, json!({"content": [], "stop_reason": "refusal"}), "content_filter"),
        (CLAUDE, json!({"content": [], "stop_reason": "stop_sequence", "stop_sequence": "END"}), "stop"),
        (GEMINI, json!({"candidates": [{"finishReason": "MAX_TOKENS"}]}), "length"),
        (GEMINI, json!({"candidates": [{"finishReason": "SAFETY"}]}), "content_filter"),
        (GEMINI, json!({"promptFeedback": {"blockReason": "OTHER"}}), "content_filter"),
    ] {
        assert_eq!(answered(model, 200, body).await.ok()["choices"][0]["finish_reason"], reason);
    }
    let error = |fields| json!({"error": fields});
    answered(CLAUDE, 529, error(json!({"message": "Overloaded"}))).await.refused(502, "provider_error", "Overloaded");
    answered(CLAUDE, 400, error(json!({"message": "prompt is too long"}))).await.refused(
        400,
        "context_length_exceeded",
        "too long",
    );
    answered(GEMINI, 400, error(json!({"details": [{"reason": "API_KEY_INVALID"}]}))).await.refused(
        502,
        "provider_key_refused",
        "operator's",
    );
    answered(GEMINI, 200, json!({"candidates": [{"finishReason": "MALFORMED_FUNCTION_CALL"}]})).await.refused(
        502,
        "provider_error",
        "MALFORMED_FUNCTION_CALL",
    );
    assert_eq!(
        answered(GEMINI, 429, error(json!({"details": [{"retryDelay": "31s"}]}))).await.header("retry-after"),
        Some("31")
    );
    for (model, garbage) in [CLAUDE, GEMINI]
        .into_iter()
        .flat_map(|model| [(model, json!([1])), (model, json!({"candidates": 1, "content": 2}))])
    {
        answered(model, 200, garbage).await.refused(502, "provider_bad_response", "format");
    }
}

#[tokio::test]
async fn a_stream_that_dies_stalls_or_fails_ends_in_an_error_and_one_row_in_every_dialect() {
    let providers = Recorder::new(|request| {
        let plan = Plan::of(request);
        let mut events = if request.path.contains("messages") { plan.anthropic_events() } else { plan.gemini_events() };
        events.truncate(5);
        if request.text().contains("stalls") {
            return event_stream(
                stream::iter(events).map(|event| format!("data: {event}\n\n")).chain(stream::pending()),
            );
        }
        events.extend(
            request.text().contains("fails").then(|| json!({"type": "error", "error": {"message": "Overloaded"}})),
        );
        events.extend(request.text().contains("babbles").then(|| json!("garbage")));
        wire(events)
    });
    let app = native::behind(&providers.url, "upstream.idle_seconds = 2").start().await;
    let cases = [
        ("it dies here", "provider_interrupted"),
        ("it fails here", "provider_error"),
        ("it babbles", "provider_bad_response"),
        ("it stalls", "provider_timeout"),
    ];
    let check = async |model: &str, (trigger, code): (&str, &str)| {
        let (tenant, request) =
            (app.tenant().await, with(chat(model, trigger), json!({"stream": true, "max_tokens": 99})));
        let (chat, messages, responses) = tokio::join!(
            tenant.chat(request.clone()),
            tenant.post("/v1/messages", request),
            tenant.post("/v1/responses", json!({"model": model, "input": trigger, "stream": true})),
        );

        assert!(!chat.is_done() && chat.text().starts_with("it"), "{}", chat.body);
        let last = [
            chat.chunks().pop().unwrap(),
            messages.events().pop().unwrap(),
            responses.events().into_iter().nth_back(1).unwrap(),
        ];
        assert!(last.iter().all(|event| event["error"]["code"] == code), "{last:?}");
        let events = tenant.usage_events().await;
        assert_eq!(events.len(), 3);
        events.iter().for_each(|event| {
            assert_has(
                event,
                json!({"error_code": code, "estimated": true, "input_tokens": 100, "cached_input_tokens": 60}),
            )
        });
    };
    futures_util::future::join_all(cases.into_iter().flat_map(|case| [check(CLAUDE, case), check(GEMINI, case)])).await;
    assert_eq!(providers.requests().len(), 24);
}

#[tokio::test]
async fn an_interrupted_stream_under_an_alias_is_priced_by_the_real_model_and_its_cache() {
    let providers = Recorder::new(|request| {
        let events = Plan::of(request).anthropic_events().into_iter().take(6);
        event_stream(stream::iter(events).map(|event| format!("data: {event}\n\n")).chain(stream::pending()))
    });
    let app = native::behind(&providers.url, &format!("aliases.smart.deployments = [{{ model = '{CLAUDE}' }}]"))
        .start()
        .await;
    let tenant = app.tenant().await;
    let mut response =
        tenant.start_chat(&with(chat("smart", "thereabouts"), json!({"stream": true}))).send().await.unwrap();
    read_until(&mut response, r#""content":"e""#).await;

    drop(response);

    // 40 at 2, 60 at 0.10 and 1 at 10, for a million.
    assert_has(
        &tenant.only_usage_event().await,
        json!({"model": CLAUDE, "output_tokens": 1, "cost": "0.000096", "estimated": true}),
    );
}

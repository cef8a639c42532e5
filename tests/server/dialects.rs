//! `/v1/messages` and `/v1/responses`. The official SDKs drive their ordinary use in `clients`.

use reqwest::Method;

use crate::support::native::{CLAUDE, MODELS};
use crate::support::provider::{delta, ending, usage};
use crate::support::*;

fn message(model: &str, text: &str) -> Value {
    with(chat(model, text), json!({"max_tokens": 100}))
}

#[tokio::test]
async fn a_value_with_quotes_is_restored_in_tool_arguments_in_both() {
    const NAME: &str = r#"Ana "Nina" D'Ávila"#;
    let (_app, tenant, providers) = native::start().await;
    tenant
        .post(
            "/v1/users",
            json!({"email": "nina@farol.example", "name": NAME, "role": "viewer", "access_level": "public"}),
        )
        .await
        .ok();
    for (model, stream) in MODELS.into_iter().flat_map(|model| [(model, false), (model, true)]) {
        let messages = tenant
            .post(
                "/v1/messages",
                with(message(model, NAME), json!({"tools": [{"name": "note", "input_schema": {}}], "stream": stream})),
            )
            .await;
        let responses = tenant.post("/v1/responses", json!({"model": model, "input": NAME, "tools": [{"type": "function", "name": "note"}], "stream": stream})).await;

        let (input, response) = if stream {
            let of_first_call = messages.events().into_iter().filter(|event| event["index"] == 1);
            let json: String =
                of_first_call.filter_map(|event| event["delta"]["partial_json"].as_str().map(str::to_owned)).collect();
            (serde_json::from_str(&json).unwrap(), responses.events().pop().unwrap()["response"].take())
        } else {
            (messages.ok()["content"][1]["input"].take(), responses.ok())
        };
        let arguments =
            response["output"].as_array().unwrap().iter().find_map(|item| item["arguments"].as_str()).unwrap();
        assert_eq!([input, serde_json::from_str(arguments).unwrap()], [json!({"text": NAME}), json!({"text": NAME})]);
    }
    assert!(providers.requests().iter().all(|request| !request.text().contains("Nina")));
}

#[tokio::test]
async fn interleaved_calls_become_blocks_that_follow_each_other() {
    let piece = |index: u32, arguments: &str| {
        delta(
            json!({"tool_calls": [{"index": index, "id": format!("c{index}"), "function": {"name": "f", "arguments": arguments}}]}),
        )
    };
    let wire = [piece(0, "{\"a\":"), piece(1, "{\"b\":"), piece(0, "1}"), piece(1, "2}"), ending(usage(1, 2))].concat();
    let (_app, tenant) = TestApp::with_tenant(Provider::streaming(wire, 50)).await;

    let events = tenant.post("/v1/messages", with(message("gpt-4o", "hi"), json!({"stream": true}))).await.events();

    let blocks = events.iter().filter(|event| event["index"].is_number());
    let outline: Vec<_> = blocks
        .map(|event| format!("{}{}", event["index"], event["delta"]["partial_json"].as_str().unwrap_or("|")))
        .collect();
    assert_eq!(outline.join(" "), r#"0| 0{"a": 01} 0| 1| 1{"b": 12} 1|"#);
    assert_eq!(events[events.len() - 2]["delta"]["stop_reason"], "tool_use");
}

#[tokio::test]
async fn messages_takes_older_clients_and_answers_errors_in_anthropics_shape() {
    let (app, tenant, providers) = native::start().await;
    let send = async |key: &str, body: Value| {
        Reply::of(
            app.stranger()
                .request(Method::POST, "/v1/messages")
                .header("x-api-key", key)
                .header("anthropic-version", "2023-06-01")
                .json(&body),
        )
        .await
    };
    let image = json!({"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "AAAA"}});
    let history = json!([
        {"role": "user", "content": [{"type": "text", "text": "Go", "cache_control": {"type": "ephemeral"}}]},
        {"role": "assistant", "content": [{"type": "thinking", "thinking": "Hm", "signature": "s"}, {"type": "tool_use", "id": "a", "name": "f", "input": {}}]},
        {"role": "user", "content": [{"type": "tool_result", "tool_use_id": "a", "is_error": true, "content": [{"type": "text", "text": "no"}, image]}]},
    ]);

    send(&tenant.key, json!({"model": "gpt-5", "max_tokens": 9, "temperature": 0.5, "system": [{"type": "text", "text": "Hi"}], "messages": history})).await.ok();

    let expected = json!([
        {"role": "system", "content": "Hi"},
        {"role": "user", "content": [{"type": "text", "text": "Go"}]},
        {"role": "assistant", "content": null, "tool_calls": [{"id": "a", "type": "function", "function": {"name": "f", "arguments": "{}"}}]},
        {"role": "tool", "tool_call_id": "a", "content": "Error: no"},
        {"role": "user", "content": [{"type": "image_url", "image_url": {"url": "data:image/png;base64,AAAA"}}]},
    ]);
    assert_eq!(
        providers.last().body,
        json!({"model": "gpt-5", "temperature": 0.5, "max_completion_tokens": 9, "messages": expected})
    );
    for (key, body, status, kind, cause) in [
        ("wrong", message(CLAUDE, "hi"), 401, "authentication_error", "not valid"),
        (&tenant.key, chat(CLAUDE, "hi"), 400, "invalid_request_error", "max_tokens"),
        (&tenant.key, json!([]), 400, "invalid_request_error", "not a list"),
        (
            &tenant.key,
            with(message(CLAUDE, "hi"), json!({"tools": [{"type": "web_search_20250305"}]})),
            400,
            "invalid_request_error",
            "web_search",
        ),
        (
            &tenant.key,
            with(message(CLAUDE, "hi"), json!({"container": "c"})),
            400,
            "invalid_request_error",
            "`container`",
        ),
    ] {
        let reply = send(key, body).await;
        let error: Value = serde_json::from_str(&reply.body).unwrap();
        assert_eq!((reply.status, &error["type"], &error["error"]["type"]), (status, &json!("error"), &json!(kind)));
        assert!(reply.body.contains(cause) && reply.header("request-id").is_some(), "{error}");
    }
}

#[tokio::test]
async fn a_conversation_goes_on_by_id_for_its_user_alone() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let ask = async |user: &User, fields| {
        user.post("/v1/responses", with(json!({"model": "gpt-4o", "input": "again"}), fields)).await
    };
    let first = ask(&tenant, json!({"input": "The zebra is blue", "instructions": "Be brief"})).await.ok();
    let second = ask(&tenant, json!({"previous_response_id": first["id"]})).await.id();

    ask(&tenant, json!({"previous_response_id": second, "input": [{"id": first["output"][0]["id"]}, {"role": "user", "content": "last"}]})).await.ok();

    let said = column(app.provider.last_request().body["messages"].as_array().unwrap(), "content");
    assert_eq!(said, json!(["The zebra is blue", "The zebra is blue", "again", "again", "The zebra is blue", "last"]));
    let unstored = ask(&tenant, json!({"store": false})).await.id();
    let never = ask(&tenant, json!({"previous_response_id": "resp_0"})).await;
    never.refused(404, "previous_response_not_found", "no such");
    for (user, id) in [
        (&*app.tenant().await, &second),
        (&tenant.add_user("admin", "confidential").await, &second),
        (&tenant, &unstored),
    ] {
        assert_eq!(ask(user, json!({"previous_response_id": id})).await.body, never.body);
        user.get(&format!("/v1/responses/{id}")).await.refused(404, "not_found", "response");
    }
    tenant.delete(&format!("/v1/responses/{}", first["id"].as_str().unwrap())).await.ok();
    ask(&tenant, json!({"previous_response_id": second})).await.refused(404, "previous_response_not_found", "is gone");
    for (fields, name) in [
        (json!({"background": true}), "background"),
        (json!({"tools": [{"type": "web_search"}]}), "web_search"),
        (json!({"prompt": {"id": "p"}}), "prompt"),
    ] {
        ask(&tenant, fields).await.refused(400, "unsupported_parameter", name);
    }
    assert!(!app.leaks("zebra").await);
}

#[tokio::test]
async fn expired_responses_are_removed() {
    let (mut app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let request = json!({"model": "gpt-4o", "input": "hi"});
    tenant.post("/v1/responses", request.clone()).await.ok();
    app.database.run("UPDATE responses SET expires_at = 1").await.unwrap();
    let kept = tenant.post("/v1/responses", request).await.id();

    app.restart().await;

    eventually("the old one goes", async || (app.database.count("responses").await == 1).then_some(())).await;
    tenant.get(&format!("/v1/responses/{kept}")).await.ok();
}

#[tokio::test]
async fn file_search_reads_only_the_store_and_what_the_caller_may() {
    let (app, tenant) = TestApp::with_tenant(Provider::saying("Às sete [1].")).await;
    let (open, secret) = (
        tenant.note("public", "The gate opens at seven.").await,
        tenant.note("confidential", "The gate code is zebra.").await,
    );
    tenant.note("public", "Another gate is painted green.").await;
    let store = tenant.post("/v1/vector_stores", json!({"name": "Gate", "file_ids": [open, secret]})).await.id();
    let request = json!({
        "model": "gpt-4o", "input": "When does the gate open?", "stream": true,
        "tools": [{"type": "file_search", "vector_store_ids": [store]}], "include": ["file_search_call.results"],
    });

    let events = tenant.add_user("viewer", "public").await.post("/v1/responses", request.clone()).await.events();

    let sent = app.provider.only_request();
    assert!(
        sent.raw.contains("seven")
            && !sent.raw.contains("zebra")
            && !sent.raw.contains("green")
            && sent.body["tools"].is_null()
    );
    assert_eq!(column(&events, "sequence_number"), (0..events.len()).collect::<Value>());
    let output = &events.last().unwrap()["response"]["output"];
    assert_eq!(column(output[0]["results"].as_array().unwrap(), "file_id"), json!([open]));
    assert_eq!(
        output[1]["content"][0]["annotations"],
        json!([{"type": "file_citation", "file_id": open, "filename": "note.txt", "index": 8}])
    );
    app.tenant().await.post("/v1/responses", request).await.refused(404, "not_found", "vector store");
    let quoted = tenant
        .post("/v1/messages", with(message("extractive", "When does the gate open?"), json!({"stream": true})))
        .await;
    assert!(
        quoted.body.contains("seven")
            && quoted.events()[0]["message"]["portaria"]["citations"][0]["document_id"] == open
    );
}

#[tokio::test]
async fn calls_that_share_an_index_stay_apart_and_a_broken_chunk_is_no_ending() {
    let call = |id: &str| delta(json!({"tool_calls": [{"id": id, "function": {"name": id, "arguments": "{}"}}]}));
    let broken = delta(json!({"content": "X"})).replace('X', "\\ud83d");
    for (last, ending_type) in [(String::new(), "message_stop"), (broken, "error")] {
        let (_app, tenant) =
            TestApp::with_tenant(Provider::streaming([call("a"), call("b"), last, ending(usage(1, 2))].concat(), 50))
                .await;

        let events = tenant.post("/v1/messages", with(message("gpt-4o", "hi"), json!({"stream": true}))).await.events();

        let names: Vec<_> = events.iter().filter_map(|event| event["content_block"]["name"].as_str()).collect();
        assert_eq!((names, &events.last().unwrap()["type"]), (vec!["a", "b"], &json!(ending_type)));
    }
}

use std::sync::Arc;

use futures_util::{StreamExt, stream};

use crate::support::provider::{content, ending, event_stream, finish, usage};
use crate::support::*;

fn streamed(question: &str) -> Value {
    with(chat("gpt-4o", question), json!({"stream": true}))
}

#[tokio::test]
async fn the_ledger_gets_the_usage_and_the_client_only_if_it_asked() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;

    let unasked = tenant.chat(streamed("olá")).await;
    let asked = tenant.chat(with(streamed("olá"), json!({"stream_options": {"include_usage": true}}))).await;

    assert!(
        unasked.text() == "olá"
            && unasked.is_done()
            && unasked.chunks().iter().all(|chunk| chunk["choices"][0].is_object())
    );
    assert_eq!(asked.chunks().last().unwrap()["usage"], usage(11, 7));
    let events = tenant.usage_events().await;
    assert_eq!(
        (column(&events, "input_tokens"), column(&events, "estimated")),
        (json!([11, 11]), json!([false, false]))
    );
}

#[tokio::test]
async fn bytes_cut_anywhere_give_the_same_text() {
    let wire = format!(
        ": keep-alive\n\ndata: {{\"choices\":[]}}\n\n{}{}{}",
        content("ação "),
        content("🙂"),
        ending(usage(1, 2))
    )
    .replace('\n', "\r\n");
    let (_app, tenant) = TestApp::with_tenant(Provider::streaming(wire, 1)).await;

    let reply = tenant.chat(streamed("hi")).await;

    assert!(reply.text() == "ação 🙂" && reply.is_done(), "{}", reply.body);
    assert_eq!(tenant.only_usage_event().await["output_tokens"], 2);
}

#[tokio::test]
async fn chunks_that_differ_only_in_text_and_padding_are_restored_and_counted() {
    let pieces = ["to", " ", "[EM", "AIL", "_1]", " ação", "\n\"x\"", " [EMAIL_1]", "."];
    let chunk = |(place, text)| {
        let choices = [json!({"index": 0, "delta": {"content": text}, "finish_reason": null})];
        format!("data: {}\n\n", json!({"id": "c", "choices": choices, "usage": null, "obfuscation": "z".repeat(place)}))
    };
    let wire = pieces.into_iter().enumerate().map(chunk).collect::<String>() + &finish(json!({}));
    let (_app, tenant) = TestApp::with_tenant(Provider::streaming(wire, 4096)).await;

    let reply = tenant.chat(streamed("write to ana@example.com")).await;

    assert_eq!(reply.text(), "to ana@example.com ação\n\"x\" ana@example.com.");
    for (place, chunk) in reply.chunks()[..pieces.len()].iter().enumerate() {
        assert_has(chunk, json!({"id": "c", "obfuscation": "z".repeat(place)}));
    }
    let counted = tiktoken_rs::o200k_base_singleton().count_ordinary(&pieces.concat());
    assert_eq!(tenant.only_usage_event().await["output_tokens"], counted);
}

#[tokio::test]
async fn a_client_can_tell_a_finished_answer_from_a_cut_one() {
    // Usage that comes early is not the whole of it.
    let two_chunks =
        format!("data: {}\n\n", json!({"choices": [], "usage": usage(5, 0)})) + &content("one ") + &content("two");
    let endings = [
        (finish(json!({})), None),
        (String::new(), Some("provider_interrupted")),
        ("data: {\"choices\":[{\"del".into(), Some("provider_interrupted")),
        (format!("data: {{\"error\":{{\"message\":\"overloaded\"}}}}\n\n{}", content("never")), Some("provider_error")),
        ("data: <html>\n\n".into(), Some("provider_bad_response")),
        ("event: error\ndata: {\"message\":\"overloaded\"}\n\ndata: [DONE]\n\n".into(), Some("provider_error")),
    ];
    for (ending, code) in endings {
        let (app, tenant) = TestApp::with_tenant(Provider::streaming(two_chunks.clone() + &ending, 4096)).await;

        let reply = tenant.chat(streamed("hi")).await;

        assert_eq!((reply.text().as_str(), reply.is_done()), ("one two", code.is_none()), "{}", reply.body);
        assert_eq!(reply.chunks().last().unwrap()["error"]["code"].as_str(), code);
        let event = tenant.only_usage_event().await;
        assert_eq!(
            (event["error_code"].as_str(), &event["output_tokens"], &event["estimated"]),
            (code, &json!(2), &json!(true))
        );
        app.provider.only_request();
    }
}

#[tokio::test]
async fn a_client_that_hangs_up_mid_stream_ends_the_call_and_pays_for_what_it_got() {
    let open_streams = Arc::new(());
    let witness = Arc::downgrade(&open_streams);
    let provider = Provider::new(move |_| {
        let held = witness.upgrade();
        let events = stream::iter(["one", " two", " three"].map(content)).chain(stream::pending());
        std::future::ready(event_stream(events.inspect(move |_| assert!(held.is_some()))))
    });
    let (_app, tenant) = TestApp::with_tenant(provider).await;
    let (mut response, mut received) =
        (tenant.start_chat(&streamed("count to fifty")).send().await.unwrap(), String::new());
    while !received.contains("three") {
        received += &String::from_utf8_lossy(&response.chunk().await.unwrap().unwrap());
    }
    assert_eq!(Arc::strong_count(&open_streams), 2);

    drop(response);

    let event = tenant.only_usage_event().await;
    assert_eq!(
        (&event["error_code"], &event["output_tokens"], &event["estimated"]),
        (&json!("client_disconnected"), &json!(3), &json!(true))
    );
    assert!(event["input_tokens"].as_u64().unwrap() >= 3);
    eventually("the upstream call ends", async || (Arc::strong_count(&open_streams) == 1).then_some(())).await;
}

#[tokio::test]
async fn shutdown_lets_a_stream_finish() {
    let gate = Arc::new(tokio::sync::Notify::new());
    let opened = Arc::clone(&gate);
    let provider = Provider::new(move |_| {
        let opened = Arc::clone(&opened);
        let rest = stream::once(async move {
            opened.notified().await;
            content("after") + &ending(usage(1, 2))
        });
        std::future::ready(event_stream(stream::iter([content("before ")]).chain(rest)))
    });
    let (app, tenant) = TestApp::with_tenant(provider).await;
    let response = tenant.start_chat(&streamed("hi")).send().await.unwrap();

    app.signal(rustix::process::Signal::TERM);
    eventually("shutdown begins", async || app.log().contains("shutting down").then_some(())).await;
    gate.notify_one();

    let body = response.text().await.unwrap();
    assert!(body.contains("after") && body.ends_with("[DONE]\n\n"), "{body}");
    assert_eq!(app.database.count("usage_events WHERE error_code IS NULL").await, 1);
}

#[tokio::test]
async fn a_stream_that_outlasts_shutdown_is_charged_for_what_it_got() {
    let provider = Provider::new(async |_| event_stream(stream::iter([content("one two")]).chain(stream::pending())));
    let mut app = TestApp::builder().provider(provider).config("server.shutdown_seconds = 1").start().await;
    let mut response = app.tenant().await.start_chat(&streamed("hi")).send().await.unwrap();
    response.chunk().await.unwrap();

    app.stop();

    assert_eq!(app.database.run("SELECT output_tokens FROM usage_events").await.unwrap(), [2]);
}

#[tokio::test]
async fn a_client_that_hangs_up_on_the_finish_reason_is_charged_the_real_usage() {
    let (_app, tenant) = TestApp::with_tenant(Provider::streaming(content("short") + &ending(usage(9, 800)), 40)).await;
    let (mut response, mut received) = (tenant.start_chat(&streamed("hi")).send().await.unwrap(), String::new());
    while !received.contains("stop") {
        received += &String::from_utf8_lossy(&response.chunk().await.unwrap().unwrap());
    }

    drop(response);

    assert_eq!(tenant.only_usage_event().await["output_tokens"], 800);
}

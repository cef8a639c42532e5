use futures_util::future::join_all;
use futures_util::{StreamExt, stream};

use crate::support::people::*;
use crate::support::provider::{completion, content, event_stream, say, usage};
use crate::support::*;

fn sent(app: &TestApp) -> Vec<Value> {
    app.provider.last_request().body["messages"].as_array().unwrap().clone()
}

/// About fifty tokens.
fn filler(number: usize) -> String {
    format!("note {number}: {}", "the weather stays fine ".repeat(11))
}

#[tokio::test]
async fn a_conversation_is_continued_in_any_dialect_masked_renamed_and_deleted_by_its_user_alone() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let (ana, first) = (tenant.add_user("viewer", "internal").await, format!("I am {CPF} and keep a zibelina"));
    let id = ana.conversation(json!({})).await;
    let (path, named) = (format!("/v1/conversations/{id}"), json!({"conversation": id}));
    let messages = json!([{"role": "system", "content": "Be brief."}, {"role": "user", "content": first}]);
    ana.chat(with(json!({"model": "gpt-4o", "messages": messages, "stream": true}), named.clone())).await.text();
    let large = format!("{}zibelina", "é ".repeat(10_000));
    ana.post("/v1/responses", with(json!({"model": "gpt-4o", "input": "two"}), named.clone())).await.ok();
    ana.post("/v1/messages", with(with(chat("gpt-4o", "three"), json!({"max_tokens": 9})), named.clone())).await.ok();

    let masked = "I am [CPF_1] and keep a zibelina";
    assert_eq!(column(&sent(&app), "content"), json!([masked, masked, "two", "two", "three"]));
    ana.say(&id, &large).await.ok();
    let stored = ana.messages(&id).await;
    assert_eq!(Vec::from_iter([0, 1, 6, 7].map(|at| text(&stored[at]["content"]))), [&first, &first, &large, &large]);
    assert_eq!((app.stored_files().await.len(), app.leaks("zibelina").await), (2, false));
    let page = ana.list(&format!("{path}/messages?limit=3&order=desc")).await;
    let next = ana.list(&format!("{path}/messages?limit=1&order=desc&after={}", text(&page[2]["id"]))).await;
    assert_eq!(next[0]["message"]["role"], "user");

    assert_eq!(column(&ana.list("/v1/conversations").await, "title"), json!([first]));
    assert_eq!(ana.patch(&path, json!({"title": "Pets"})).await.ok()["title"], "Pets");
    let lower = app.key_for(&tenant, json!({"user_id": ana.id, "access_level": "public"})).await;
    for other in [&*tenant, &lower] {
        assert!(other.list("/v1/conversations").await.is_empty());
        for reply in
            [other.get(&format!("{path}/messages")).await, other.say(&id, "hi").await, other.delete(&path).await]
        {
            reply.refused(404, "not_found", "conversation");
        }
    }
    tenant.put("/v1/pii/policy", json!({"actions": {"CPF": "block"}})).await.ok();
    tenant.say(&tenant.conversation(json!({})).await, CPF).await.refused(400, "pii_blocked", "CPF");
    ana.patch(&path, json!({"context_tokens": 100_000})).await.ok();
    ana.say(&id, "still there?").await.ok();
    assert_eq!(sent(&app)[0]["content"], "I am [CPF] and keep a zibelina");
    ana.chat(with(chat("gpt-4o", "hi"), with(named, json!({"n": 2})))).await.refused(
        400,
        "unsupported_parameter",
        "`n`",
    );
    ana.delete(&path).await.ok();
    ana.get(&path).await.refused(404, "not_found", "conversation");
    assert_eq!((app.stored_files().await.len(), app.database.count("messages").await), (0, 0));
}

#[tokio::test]
async fn the_window_holds_the_newest_whole_turns_that_the_model_has_room_for() {
    let app = TestApp::builder()
        .provider(Provider::saying("ok"))
        .config("conversations.unknown_model_tokens = 500")
        .start()
        .await;
    let tenant = app.tenant().await;
    let id = tenant.conversation(json!({})).await;
    for number in 0..10 {
        tenant.say(&id, &filler(number)).await.ok();
    }
    assert_eq!(sent(&app).len(), 19);
    let count = |messages: &[Value]| -> usize {
        messages
            .iter()
            .map(|message| tiktoken_rs::o200k_base_singleton().count_ordinary(text(&message["content"])))
            .sum()
    };

    tenant.chat(with(chat("gpt-unknown", "and now?"), json!({"conversation": id, "max_tokens": 200}))).await.ok();
    let small = sent(&app);
    assert!((100..=300).contains(&count(&small)) && small[0]["role"] == "user", "{small:?}");
    assert_eq!(small[small.len() - 3]["content"], filler(9));

    tenant.patch(&format!("/v1/conversations/{id}"), json!({"context_tokens": 100})).await.ok();
    tenant.say(&id, "last").await.ok();
    assert_eq!(column(&sent(&app), "content"), json!([filler(9), "ok", "and now?", "ok", "last"]));
}

#[tokio::test]
async fn older_turns_become_a_summary_that_is_masked_charged_and_made_only_now_and_then() {
    let provider = Provider::new(async |request| {
        let prompt = text(&request["messages"][0]["content"]);
        say(
            &request,
            if prompt.starts_with("Summarise") && prompt.contains("[CPF_1]") { "Their CPF is [CPF_1]." } else { "ok" },
        )
    });
    let (app, tenant) = TestApp::with_tenant(provider).await;
    let id = tenant.conversation(json!({"context_strategy": "summary", "context_tokens": 400})).await;
    tenant.say(&id, &format!("My CPF is {CPF}")).await.ok();
    for number in 0..14 {
        tenant.say(&id, &filler(number)).await.ok();
    }

    let last = sent(&app);
    assert!(text(&last[0]["content"]).contains("Their CPF is [CPF_1].") && last.len() < 14, "{last:?}");
    assert_eq!(tenant.get(&format!("/v1/conversations/{id}")).await.ok()["summary"], format!("Their CPF is {CPF}."));
    let requests = app.provider.requests();
    assert!(
        (17..=20).contains(&requests.len()) && requests.iter().all(|seen| !seen.raw.contains(CPF)),
        "{}",
        requests.len()
    );
    assert_eq!((tenant.usage_events().await.len(), tenant.messages(&id).await.len()), (requests.len(), 30));
}

#[tokio::test]
async fn retrieval_brings_back_an_old_turn_by_its_words_or_its_meaning() {
    let app = TestApp::builder().provider(Provider::saying("ok")).embeddings().start().await;
    let tenant = app.tenant().await;
    tenant.note("public", "This loads the model.").await;
    let id = tenant.conversation(json!({"context_strategy": "retrieval", "context_tokens": 200})).await;
    let facts = ["The locker code is QZ-81.", "Meu cachorro se chama Bolota."];
    for message in facts.map(String::from).into_iter().chain((0..6).map(filler)) {
        tenant.say(&id, &message).await.ok();
    }
    for (question, fact) in [("What was the locker code?", 0), ("What is my dog called?", 1)] {
        tenant.say(&id, question).await.ok();
        assert_eq!(
            facts.map(|fact| sent(&app).iter().any(|message| message["content"] == fact)),
            [fact == 0, fact == 1],
            "{question}"
        );
    }
    assert!(app.database.count("messages WHERE sealed_vector IS NOT NULL").await > 1);
    let stores =
        tenant.add_user("owner", "confidential").await.post(&format!("{}/erase", tenant.path()), json!({})).await.ok()
            ["stores"]
            .clone();
    assert!(stores[2]["store"] == "message_vectors" && stores[2]["removed"].as_u64() > Some(1), "{stores}");
}

#[tokio::test]
async fn a_failed_call_stores_nothing_a_stopped_one_what_it_got_and_tool_calls_keep_their_results() {
    let provider = Provider::new(async |request| {
        let call = json!({"id": "call_1", "type": "function", "function": {"name": "clock", "arguments": "{}"}});
        match text(&request["messages"].as_array().unwrap().last().unwrap()["content"]) {
            "break" => event_stream(stream::iter([content("half")])),
            "hang" => event_stream(stream::iter([content("so far")]).chain(stream::pending())),
            "time?" => completion(json!({"role": "assistant", "content": null, "tool_calls": [call]}), usage(1, 1)),
            other => say(&request, other),
        }
    });
    let (app, tenant) = TestApp::with_tenant(provider).await;
    let id = tenant.conversation(json!({})).await;
    let streamed = |text| with(chat("gpt-4o", text), json!({"conversation": id, "stream": true}));
    assert!(!tenant.chat(streamed("break")).await.is_done());
    tenant.start_chat(&streamed("hang")).send().await.unwrap().chunk().await.unwrap();
    let kept =
        eventually("the stopped turn", async || Some(tenant.messages(&id).await).filter(|all| !all.is_empty())).await;
    assert_eq!(column(&kept, "content"), json!(["hang", "so far"]));

    tenant.say(&id, "time?").await.ok();
    tenant.say(&id, "never mind").await.ok();
    assert_eq!(column(&sent(&app), "content"), json!(["hang", "so far", "time?", "never mind"]));
    let id = tenant.conversation(json!({})).await;
    tenant.say(&id, "time?").await.ok();
    let result = json!({"role": "tool", "tool_call_id": "call_1", "content": "noon"});
    tenant.chat(json!({"model": "gpt-4o", "conversation": id, "messages": [result]})).await.ok();
    assert_eq!([&sent(&app)[1]["tool_calls"][0]["id"], &sent(&app)[2]["tool_call_id"]], ["call_1"; 2]);

    let id = tenant.conversation(json!({})).await;
    join_all(["a", "b", "c", "d"].map(|text| tenant.say(&id, text))).await;
    let all = tenant.messages(&id).await;
    assert!(all.len() == 8 && all.chunks(2).all(|turn| turn[0]["content"] == turn[1]["content"]), "{all:?}");
}

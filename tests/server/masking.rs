use futures_util::stream;
use reqwest::Method;

use crate::support::provider::{completion, content, delta, ending, event_stream, finish, usage};
use crate::support::*;

const EVERY_KIND: &str =
    "ana@example.com, +55 11 91234-5678, CPF 529.982.247-25, CNPJ 11.222.333/0001-81, card 4111 1111 1111 1111";

#[tokio::test]
async fn each_kind_is_masked_for_the_provider_and_restored_for_the_caller() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    for stream in [false, true] {
        let reply = tenant.chat(with(chat("gpt-4o", EVERY_KIND), json!({"stream": stream}))).await;

        assert_eq!(
            app.provider.last_request().body["messages"][0]["content"],
            "[EMAIL_1], [PHONE_1], CPF [CPF_1], CNPJ [CNPJ_1], card [CARD_1]"
        );
        assert_eq!(reply.text(), EVERY_KIND);
    }
}

#[tokio::test]
async fn no_field_of_the_request_carries_a_value_out() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let arguments = r#"{"cpf": 52998224725, "note": "line\n529.982.247-25", "to": "ana\u0040example.com"}"#;
    let request = json!({
        "model": "gpt-4o", "user": "ana@example.com", "metadata": {"ana@example.com": CPF, "id": 52998224725_u64}, "unknown": [{"deep": CPF}], "stop": [CPF],
        "tools": [{"type": "function", "function": {"name": "pay", "description": format!("Pays {CPF}"), "parameters": {"enum": [CPF]}}}],
        "messages": [
            {"role": "system", "content": format!("You serve {CPF}")},
            {"role": "user", "content": [{"type": "text", "text": format!("first\n{CPF} ESCAPED")}]},
            {"role": "assistant", "tool_calls": [{"id": "1", "type": "function", "function": {"name": "pay", "arguments": arguments}}]},
            {"role": "tool", "tool_call_id": "1", "content": arguments},
        ],
    });
    let body = request.to_string().replace("ESCAPED", r"ana\u0040example.com");

    Reply::of(tenant.request(Method::POST, "/v1/chat/completions").body(body)).await.ok();

    let sent = app.provider.only_request();
    assert!(!sent.raw.contains("982") && !sent.raw.contains("example.com"), "{}", sent.raw);
    let arguments: Value =
        serde_json::from_str(sent.body["messages"][2]["tool_calls"][0]["function"]["arguments"].as_str().unwrap())
            .unwrap();
    assert_eq!(arguments, json!({"cpf": "[CPF_1B]", "note": "line\n[CPF_1]", "to": "[EMAIL_1]"}));
}

#[tokio::test]
async fn a_value_keeps_its_placeholder_and_a_placeholder_keeps_its_value() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let twelve: String = (1..=12).map(|number| format!("🙂 ç p{number}@example.com ")).collect();
    let last = format!("{twelve} and the literal [EMAIL_3], EMAIL_4, [CPF_1]");
    let messages = json!([{"role": "user", "content": "p1@example.com and p2@example.com"}, {"role": "assistant", "content": "p2@example.com"}, {"role": "user", "content": last}]);

    let reply = tenant.chat(json!({"model": "gpt-4o", "stream": true, "messages": messages})).await;

    let sent = column(app.provider.only_request().body["messages"].as_array().unwrap(), "content");
    assert_eq!((&sent[0], &sent[1]), (&json!("[EMAIL_1] and [EMAIL_2]"), &json!("[EMAIL_2]")));
    assert!(sent[2].as_str().unwrap().ends_with("[EMAIL_14]  and the literal [EMAIL_3], EMAIL_4, [CPF_1]"), "{sent}");
    assert_eq!(reply.text(), last);
    assert_eq!(tenant.ask("gpt-4o", "[EMAIL_1]").await.text(), "[EMAIL_1]");
}

#[tokio::test]
async fn tool_arguments_and_structured_output_are_restored_as_valid_json() {
    const WRITTEN: &str = r#"{"cpf":"[CPF_1]"}"#;
    let provider = Provider::new(async |request| {
        let message =
            |text: &str| json!({"content": text, "tool_calls": [{"index": 0, "function": {"arguments": text}}]});
        if request["stream"] != true {
            return completion(message(WRITTEN), usage(1, 1));
        }
        event_stream(stream::iter(
            WRITTEN.chars().map(move |letter| delta(message(&letter.to_string()))).chain([ending(usage(1, 1))]),
        ))
    });
    let (_app, tenant) = TestApp::with_tenant(provider).await;
    let wrapped = "529.982.\n247-25";
    for stream in [false, true] {
        let reply = tenant
            .chat(with(chat("gpt-4o", wrapped), json!({"stream": stream, "response_format": {"type": "json_object"}})))
            .await;

        for part in ["/content", "/tool_calls/0/function/arguments"] {
            assert_eq!(serde_json::from_str::<Value>(&reply.message_part(part)).unwrap(), json!({"cpf": wrapped}));
        }
    }
    assert_eq!(column(&tenant.usage_events().await, "tool_calls"), json!([1, 1]));
}

#[tokio::test]
async fn text_that_only_starts_like_a_placeholder_arrives_before_the_finish_reason() {
    for wire in [content("see [CP") + &ending(usage(1, 1)), content("se") + &finish(json!({"content": "e [CP"}))] {
        let (_app, tenant) = TestApp::with_tenant(Provider::streaming(wire, 4096)).await;

        let reply = tenant.chat(with(chat("gpt-4o", CPF), json!({"stream": true}))).await;

        assert_eq!(reply.text(), "see [CP");
        assert_eq!(
            reply.chunks().last().unwrap()["choices"][0],
            json!({"index": 0, "delta": {}, "finish_reason": "stop"})
        );
    }
}

#[tokio::test]
async fn no_log_line_stored_file_or_error_holds_a_value() {
    let provider = Provider::failing(
        500,
        json!({"error": {"message": format!("choked on {EVERY_KIND} of Marcelina Quaresma, R$ 8.150,00")}}),
    );
    let mut app = TestApp::builder().provider(provider).env("RUST_LOG", "trace").start().await;
    let tenant = app.tenant().await;
    tenant
        .post("/v1/users", json!({"email": "ana@example.com", "name": "Marcelina Quaresma", "role": "viewer"}))
        .await
        .ok();
    tenant.upload("Marcelina Quaresma.md", format!("# Zanzibarite\n\n{EVERY_KIND}"), &[]).await.ok();
    assert_eq!(tenant.search(EVERY_KIND).await.len(), 1);

    let errors = [
        tenant.ask("gpt-4o+rag", EVERY_KIND).await,
        tenant.ask("ana@example.com", "hi").await,
        tenant.get(&format!("/v1/{CPF}?q=ana%40example.com")).await,
        tenant.post("/v1/search", json!({"query": "a", "top_k": EVERY_KIND})).await,
    ];

    app.stop();
    assert!(app.log().contains("choked on [EMAIL], [PHONE], CPF [CPF], CNPJ [CNPJ], card [CARD] of [NAME], [AMOUNT]"));
    for value in ["ana@example", "91234-5678", CPF, "11.222.333", "4111 1111", "Quaresma", "8.150", "anzibarit"] {
        assert!(!app.leaks(value).await, "{value}");
        assert!(errors.iter().all(|reply| reply.status >= 400 && !reply.body.contains(value)), "{value}");
    }
    assert!(app.leaks("Farol").await, "the scan finds what is stored in clear");
}

#[tokio::test]
async fn detect_gives_offsets_in_code_points() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let found =
        tenant.post("/v1/pii/detect", json!({"texts": [format!("🙂 ç {CPF} é a@b.co"), "nothing"]})).await.data();
    let spans = json!([{"start": 4, "end": 18, "label": "CPF", "action": "mask"}, {"start": 21, "end": 27, "label": "EMAIL", "action": "mask"}]);
    assert_eq!(column(&found, "spans"), json!([spans, []]));
}

#[tokio::test]
async fn a_tenants_own_people_are_masked_whatever_the_case_and_accents() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let question = "cade o QUIXERE? vi zéfiro quixeré, e a Rosa trouxe uma rosa";
    tenant.ask("gpt-4o", question).await.ok();
    assert_eq!(app.provider.last_prompt(), question);
    for (email, name) in [("a@farol.example", "Zefiro Bramante Quixeré"), ("b@farol.example", "Rosa Lima")] {
        tenant.post("/v1/users", json!({"email": email, "name": name, "role": "viewer"})).await.ok();
    }

    let answer = tenant.ask("gpt-4o", question).await;

    assert_eq!(app.provider.last_prompt(), "cade o [NAME_1]? vi [NAME_2], e a [NAME_3] trouxe uma rosa");
    assert_eq!(answer.text(), question);
    assert_eq!(
        tenant.list("/v1/audit?order=desc").await[0]["input"],
        "cade o [NAME]? vi [NAME], e a [NAME] trouxe uma rosa"
    );
    app.tenant().await.ask("gpt-4o", question).await.ok();
    assert_eq!(app.provider.last_prompt(), question);
}

#[tokio::test]
async fn a_longer_conversation_keeps_its_prefix_and_a_restored_value_does_not_come_back_bare() {
    let (app, tenant) = TestApp::with_tenant(Provider::saying("ok")).await;
    let mut messages = vec![
        json!({"role": "user", "name": "Renata_Figueiredo", "content": "My name is Xolbrek, RG 123456789, a friend of Juliana Ferraz."}),
    ];
    tenant.chat(json!({"model": "gpt-4o", "messages": messages})).await.ok();
    let first_turn = app.provider.last_request().body["messages"][0].clone();

    messages.push(json!({"role": "assistant", "content": "Noted 123456789 for Xolbrek, with Juliana Ferraz."}));
    tenant.chat(json!({"model": "gpt-4o", "messages": messages})).await.ok();

    assert_eq!(
        first_turn,
        json!({"role": "user", "name": "NAME_1", "content": "My name is [NAME_2], RG [RG_1], a friend of [NAME_3]."})
    );
    assert_eq!(app.provider.last_request().body["messages"][0], first_turn);
    assert_eq!(app.provider.last_prompt(), "Noted [RG_1] for [NAME_2], with [NAME_3].");
}

#[tokio::test]
async fn a_name_with_quotes_in_it_is_restored_into_valid_arguments() {
    const NAME: &str = "Ana \"Nina\" D'Ávila";
    let provider = Provider::new(async |request| {
        let arguments = json!({"who": request["messages"][0]["content"]}).to_string().to_lowercase();
        let message = |text: &str| json!({"tool_calls": [{"index": 0, "function": {"arguments": text}}]});
        if request["stream"] != true {
            return completion(message(&arguments), usage(1, 1));
        }
        event_stream(stream::iter(
            arguments
                .chars()
                .map(|letter| delta(message(&letter.to_string())))
                .chain([ending(usage(1, 1))])
                .collect::<Vec<_>>(),
        ))
    });
    let (app, tenant) = TestApp::with_tenant(provider).await;
    tenant.post("/v1/users", json!({"email": "ana@farol.example", "name": NAME, "role": "viewer"})).await.ok();
    for stream in [false, true] {
        let reply = tenant.chat(with(chat("gpt-4o", NAME), json!({"stream": stream}))).await;

        assert_eq!(app.provider.last_prompt(), "[NAME_1]");
        assert_eq!(
            serde_json::from_str::<Value>(&reply.message_part("/tool_calls/0/function/arguments")).unwrap(),
            json!({"who": NAME})
        );
    }
}

#[tokio::test]
async fn a_key_in_tool_arguments_says_what_its_value_is_and_the_protocol_stays_whole() {
    let (app, tenant) = TestApp::with_tenant(Provider::saying("ok")).await;
    tenant
        .post("/v1/users", json!({"email": "a@farol.example", "name": "Assistant Json Schema", "role": "viewer"}))
        .await
        .ok();
    let call = |arguments: Value| json!([{"role": "assistant", "tool_calls": [{"type": "function", "function": {"name": "send_to_json", "arguments": arguments.to_string()}}]}]);
    let request = |messages| json!({"model": "gpt-4o", "response_format": {"type": "json_schema", "json_schema": {}}, "messages": messages});

    tenant
        .chat(request(call(
            json!({"rg": 123456789, "birth_date": "1986-07-05", "due_date": "2026-07-05", "name": "Xolbrek"}),
        )))
        .await
        .ok();

    let masked = json!({"rg": "[RG_1]", "birth_date": "[BIRTH_DATE_1]", "due_date": "2026-07-05", "name": "[NAME_1]"});
    assert_eq!(app.provider.only_request().body, request(call(masked)));
}

#[tokio::test]
async fn a_value_from_a_json_tool_result_is_restored_without_its_escapes() {
    let (_app, tenant) = TestApp::with_tenant(Provider::saying("É [NAME_1].")).await;
    let messages = json!([{"role": "tool", "content": r#"{"nome": "Jo\u00e3o Ara\u00fajo"}"#}]);
    assert_eq!(tenant.chat(json!({"model": "gpt-4o", "messages": messages})).await.text(), "É João Araújo.");
}

#[tokio::test]
async fn arguments_nested_in_arguments_cannot_exhaust_the_stack() {
    let (app, tenant) = TestApp::with_tenant(Provider::saying("ok")).await;
    let wrap = |inner: String, _| {
        format!(
            "{}{{\"arguments\":\"{}\"}}{}",
            "[".repeat(120),
            inner.replace('\\', r"\u005c").replace('"', r"\u0022"),
            "]".repeat(120)
        )
    };
    let call = json!({"function": {"arguments": (0..120).fold(format!(" {CPF} "), wrap)}});

    tenant.chat(json!({"model": "gpt-4o", "messages": [{"role": "assistant", "tool_calls": [call]}]})).await.ok();

    assert!(!app.provider.only_request().raw.contains(CPF));
}

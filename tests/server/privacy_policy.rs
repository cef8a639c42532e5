use crate::support::*;

const POLICY: &str = "/v1/pii/policy";

fn with_part(part: Value) -> Value {
    json!({"model": "gpt-4o", "messages": [{"role": "user", "content": [part]}]})
}

#[tokio::test]
async fn each_kind_can_be_masked_redacted_allowed_or_blocked() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let actions = json!({"EMAIL": "allow", "CPF": "redact", "CARD": "block", "AMOUNT": "mask"});
    tenant.put(POLICY, json!({"actions": actions})).await.ok();

    let answer = tenant.ask("gpt-4o", &format!("ana@example.com, {CPF}, (11) 91234-5678, R$ 10,00")).await;

    assert_eq!(app.provider.last_prompt(), "ana@example.com, [CPF], [PHONE_1], [AMOUNT_1]");
    assert_eq!(answer.text(), "ana@example.com, [CPF], (11) 91234-5678, R$ 10,00");
    tenant.ask("gpt-4o", "4111 1111 1111 1111").await.refused(400, "pii_blocked", "CARD");
    assert_eq!((app.provider.requests().len(), tenant.usage_events().await.len()), (1, 1));
    let trail = tenant.list("/v1/audit").await;
    assert_eq!(column(&trail[1..], "action"), json!(["config.changed", "chat.completion", "privacy.refuse"]));
    assert_eq!(
        (&trail[1]["after"]["actions"], &trail[2]["input"]),
        (&actions, &json!("[EMAIL], [CPF], [PHONE], [AMOUNT]"))
    );
}

#[tokio::test]
async fn a_blocked_value_in_a_passage_is_redacted_and_does_not_fail_the_call() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    tenant.put(POLICY, json!({"actions": {"CARD": "block"}})).await.ok();
    tenant.note("public", "Taxis are paid with 4111 1111 1111 1111.").await;

    tenant.ask("gpt-4o+rag", "taxis?").await.ok();

    assert!(app.provider.last_prompt().contains("Taxis are paid with [CARD]."));
}

#[tokio::test]
async fn a_tenant_adds_patterns_and_values_that_are_not_personal() {
    let (mut app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let policy = json!({"patterns": [{"label": "STUDENT_ID", "regex": r"\bRA\d{6}\b"}], "allow": ["11 3456 7890", "albert einstein", "Machado de Assis"]});
    tenant.put(POLICY, policy).await.ok();
    app.stop();
    assert!(!app.leaks("albert einstein").await);
    app.launch().await;
    let padding = "x ".repeat(1020);
    let question = format!(
        "{padding}RA123456 (not [STUDENT_ID_1]) called (11) 3456-7890 and (11) 3456-7891 about Albert Einstein. Machado de Assis wrote"
    );

    let answer = tenant.chat(with(chat("gpt-4o", &question), json!({"stream": true}))).await;

    let expected = format!(
        "{padding}[STUDENT_ID_2] (not [STUDENT_ID_1]) called (11) 3456-7890 and [PHONE_1] about Albert Einstein. Machado de Assis wrote"
    );
    assert_eq!((app.provider.last_prompt(), answer.text()), (expected, question));
}

#[tokio::test]
async fn a_bad_policy_is_refused_by_name_and_changes_nothing() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let before = tenant.get(POLICY).await.ok();
    let pattern = |label: &str, regex: &str| json!({"patterns": [{"label": label, "regex": regex}]});
    let faults = [
        (json!({"actions": {"CFP": "mask"}}), "CFP"),
        (json!({"actions": {"CPF": "hide"}}), "unknown variant `hide`"),
        (json!({"imagens": "allow"}), "imagens"),
        (json!({"name_model": true}), "operator"),
        (pattern("id 1", "a"), "patterns[0]: label"),
        (pattern("ID", "("), "unclosed group"),
        (pattern("ID", "a*"), "empty"),
        (pattern("ID", r"(\w{100}){100}"), "size limit"),
    ];
    for (policy, cause) in faults {
        tenant.put(POLICY, policy).await.refused(400, "invalid_request", cause);
    }
    tenant.add_user("manager", "public").await.put(POLICY, json!({})).await.refused(
        403,
        "permission_denied",
        "settings.manage",
    );
    assert_eq!(tenant.get(POLICY).await.ok(), before);
    assert_eq!(tenant.put(POLICY, before.clone()).await.ok(), before);
}

#[tokio::test]
async fn what_cannot_be_masked_goes_out_only_where_the_policy_allows_it() {
    let app = TestApp::start().await;
    let (business, school) = (app.tenant().await, app.tenant_of_type("school").await);
    // Holds a run that would read as a phone number.
    let base64 = format!("{0}/+5511912345678/{0}", "QUJD".repeat(100));
    let image =
        with_part(json!({"type": "image_url", "image_url": {"url": format!("data:image/png;base64,{base64}")}}));
    let audio = with_part(json!({"type": "input_audio", "input_audio": {"data": base64, "format": "wav"}}));
    let file =
        with_part(json!({"type": "file", "file": {"file_data": format!("data:application/pdf;base64,{base64}")}}));

    for (request, setting) in [(&image, "images"), (&audio, "audio")] {
        school.chat(request.clone()).await.refused(400, "attachment_refused", setting);
        business.chat(request.clone()).await.ok();
        assert_eq!(app.provider.last_request().body, *request);
    }
    business.chat(file.clone()).await.refused(400, "attachment_refused", "files");
    school.ask("gpt-4o", "minha senha é abc123").await.refused(400, "pii_blocked", "SECRET");

    school.put(POLICY, json!({"files": "allow"})).await.ok();
    school.chat(file).await.ok();
    school.chat(image).await.refused(400, "attachment_refused", "images");
}

#[tokio::test]
async fn only_a_provider_that_the_operator_calls_local_is_exempt() {
    let local = Provider::echo();
    let config = format!(
        "upstream.allow_private_tenant_urls = true\n[[providers]]\nname = 'ours'\nbase_url = '{}'\nlocal = true",
        local.url
    );
    let app = TestApp::builder().config(&config).start().await;
    let (business, school) = (app.tenant().await, app.tenant_of_type("school").await);

    business.ask("ours/llama3", CPF).await.ok();
    assert_eq!(local.last_prompt(), CPF);
    assert!(!business.body_of("/v1/audit").await.contains(CPF));

    school.ask("ours/llama3", CPF).await.ok();
    assert_eq!(local.last_prompt(), "[CPF_1]");

    business
        .post("/v1/provider-keys", json!({"provider": "ours", "api_key": "sk-own", "base_url": app.provider.url}))
        .await
        .ok();
    business.ask("ours/llama3", CPF).await.ok();
    assert_eq!(app.provider.last_prompt(), "[CPF_1]");
}

#[tokio::test]
async fn a_preview_shows_what_the_provider_would_get_under_the_policy_or_a_draft() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let texts = json!([format!("Juliana Ferraz, {CPF}"), format!("111.444.777-35, {CPF}")]);
    let draft = json!({"texts": texts, "policy": {"actions": {"NAME": "allow", "CPF": "block"}}});

    let stored = tenant.post("/v1/pii/preview", json!({"texts": texts})).await.data();
    let drafted = tenant.post("/v1/pii/preview", draft.clone()).await.data();

    assert_eq!(column(&stored, "text"), json!(["[NAME_1], [CPF_1]", "[CPF_2], [CPF_1]"]));
    assert_eq!(
        drafted[0],
        json!({"text": "Juliana Ferraz, [CPF]", "spans": [{"start": 16, "end": 30, "label": "CPF", "action": "block"}]})
    );
    tenant.ask("gpt-4o", texts[0].as_str().unwrap()).await.ok();
    assert_eq!(app.provider.last_prompt(), stored[0]["text"]);
    tenant.add_user("viewer", "public").await.post("/v1/pii/preview", draft).await.refused(
        403,
        "permission_denied",
        "settings.manage",
    );
}

#[tokio::test]
async fn the_name_model_finds_a_name_that_the_lists_do_not_have() {
    let app = TestApp::builder().config("privacy.name_model = true").start().await;
    let tenant = app.tenant().await;
    let question = "Yesterday Tendayi scored twice and thanked the coach.";
    tenant.ask("gpt-4o", question).await.ok();
    assert_eq!(app.provider.last_prompt(), question);

    tenant.put(POLICY, json!({"name_model": true})).await.ok();

    // The first run downloads the model, which may take longer than `eventually` waits.
    let answer = loop {
        match tenant.ask("gpt-4o", question).await {
            reply if reply.body.contains("still downloading") => {
                tokio::time::sleep(std::time::Duration::from_millis(500)).await
            }
            reply => break reply,
        }
    };
    assert_eq!(answer.text(), question);
    assert_eq!(app.provider.last_prompt(), "Yesterday [NAME_1] scored twice and thanked the coach.");
    assert!(!tenant.body_of("/v1/audit?order=desc&limit=1").await.contains("Tendayi"));
}

#[tokio::test]
async fn a_call_that_needs_the_name_model_is_refused_without_it() {
    let cache = tempfile::tempdir().unwrap();
    let app = TestApp::builder()
        .config("privacy.name_model = true")
        .env("HF_HUB_CACHE", cache.path())
        .env("HF_HUB_OFFLINE", "1")
        .start()
        .await;
    let tenant = app.tenant().await;
    tenant.put(POLICY, json!({"name_model": true})).await.ok();

    tenant.ask("gpt-4o", "hi").await.refused(503, "name_model_unavailable", "name model");

    assert!(app.provider.requests().is_empty());
}

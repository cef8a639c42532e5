use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::http::StatusCode;

use crate::support::*;

#[tokio::test]
async fn a_question_finds_other_forms_of_its_words_in_either_language() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let portuguese =
        tenant.upload("a.txt", "As avaliações dos estágios são feitas em março.", &[("category", "ensino")]).await.id();
    let english = tenant.note("public", "The company reimburses travelling employees.").await;
    let exact = tenant.note("public", "Nota NF-2024/0031 paga.").await;
    tenant.note("public", "NF 0031: 2024 NF 0031.").await;

    for (query, expected) in
        [("avaliacao de estagio", &portuguese), ("employee travel", &english), ("nf-2024/0031", &exact)]
    {
        assert_eq!(tenant.search(query).await[0]["document_id"], *expected, "{query}");
    }
    let in_category = tenant.post("/v1/search", json!({"query": "estágio company", "category": "ensino"})).await.data();
    assert_eq!(column(&in_category, "document_id"), json!([portuguese]));
}

#[tokio::test]
async fn what_a_caller_may_not_read_takes_no_place_and_moves_no_score() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let sections = |count, text: &dyn Fn(usize) -> String| {
        (0..count).map(|number| format!("# Part {number}\n\n{}\n\n", text(number))).collect::<String>()
    };
    let public =
        sections(5, &|number| format!("The budget is one plan of many things here. {}", "word ".repeat(number)));
    tenant.upload("public.md", public, &[("access_level", "public")]).await.ok();
    let viewer = tenant.add_user("viewer", "public").await;
    let before = viewer.search("budget plan").await;

    tenant
        .upload(
            "secret.md",
            sections(1000, &|_| "Budget plan, budget plan.".into()),
            &[("access_level", "confidential")],
        )
        .await
        .ok();
    app.tenant().await.note("public", "Budget, budget, budget.").await;

    assert_eq!(before.len(), 5);
    assert_eq!(viewer.search("budget plan").await, before);
    assert_eq!(column(&tenant.search("budget plan").await, "title"), json!(vec!["secret.md"; 5]));
}

#[tokio::test]
async fn the_embedding_model_finds_a_passage_that_shares_no_word_with_the_question() {
    let mut app = TestApp::builder().embeddings().start().await;
    let tenant = app.tenant().await;
    let uploaded =
        tenant.upload("a.txt", "Os funcionários podem trazer seus cachorros para o escritório.", &[]).await.ok();
    assert_eq!(uploaded["status"], "ready", "{uploaded}");
    tenant.note("internal", "O estacionamento fecha às dez da noite.").await;
    tenant.note("confidential", "Dogs are allowed at work.").await;
    let viewer = tenant.add_user("viewer", "internal").await;
    let question = "Can I bring my dog to work?";

    let found = viewer.search(question).await;

    assert_eq!((found.len(), &found[0]["document_id"]), (2, &uploaded["id"]));
    assert!(viewer.ask("extractive", question).await.text().contains("cachorros"));
    assert!(viewer.ask("extractive", "What is the boiling point of mercury?").await.citations().is_empty());
    let other_language = app.tenant().await;
    let holidays = other_language.note("public", "How many days of holiday do I get? Thirty each year.").await;
    other_language.note("public", "As despesas são reembolsadas em dez dias úteis.").await;
    assert_eq!(other_language.search("Quantos dias de férias eu tenho?").await[0]["document_id"], holidays);
    assert!(app.tenant().await.search(question).await.is_empty());

    // Changes made while vectors are still being computed.
    let long = "Staff may bring a puppy to the office on Fridays. ".repeat(150);
    let (deleted, raised) = (
        tenant.send_file("/v1/documents", "b.txt", &long, &[]).await.id(),
        tenant.send_file("/v1/documents", "c.txt", &long, &[]).await.id(),
    );
    tenant.delete(&format!("/v1/documents/{deleted}")).await.ok();
    tenant.patch(&format!("/v1/documents/{raised}"), json!({"access_level": "confidential"})).await.ok();
    eventually("the vectors arrive", async || {
        (tenant.get(&format!("/v1/documents/{raised}")).await.ok()["status"] == "ready").then_some(())
    })
    .await;
    assert_eq!(viewer.search(question).await, found);

    app.stop();
    std::fs::remove_dir_all(app.data_dir().join("index")).unwrap();
    app.launch().await;
    eventually("the index is rebuilt", async || (viewer.search(question).await == found).then_some(())).await;

    // With the model gone, only text that was embedded before can become ready.
    app.stop();
    app.set_env("HF_HUB_CACHE", app.data_dir().join("no-models"));
    app.set_env("HF_HUB_OFFLINE", "1");
    app.launch().await;
    assert_eq!(tenant.upload("again.txt", &long, &[]).await.ok()["status"], "ready");
    assert_eq!(other_language.upload("again.txt", &long, &[]).await.ok()["status"], "searchable");
}

#[tokio::test]
async fn without_the_model_search_is_by_keywords_says_so_and_keeps_trying() {
    let tampered = Arc::new(AtomicBool::new(false));
    let state = Arc::clone(&tampered);
    let hub = provider::serve(axum::Router::new().fallback(move || {
        std::future::ready(if state.load(Ordering::Relaxed) {
            (StatusCode::OK, "not the model")
        } else {
            (StatusCode::SERVICE_UNAVAILABLE, "")
        })
    }));
    let cache = tempfile::tempdir().unwrap();
    let app = TestApp::builder()
        .embeddings()
        .env("HF_ENDPOINT", hub)
        .env("HF_HUB_CACHE", cache.path())
        .env("HF_HUB_OFFLINE", "")
        .start()
        .await;
    let tenant = app.tenant().await;

    let uploaded = tenant.upload("a.txt", "The gate opens at seven.", &[]).await.ok();
    let found = tenant.post("/v1/search", json!({"query": "gate"})).await.ok();

    assert_eq!((&uploaded["status"], &found["data"][0]["document_id"]), (&json!("searchable"), &uploaded["id"]));
    for warning in [
        &uploaded["warning"],
        &found["warning"],
        &tenant.ask("extractive", "gate").await.ok()["portaria"]["warning"],
        &app.stranger().get("/readyz").await.ok()["warnings"][0],
    ] {
        assert!(
            warning.as_str().unwrap().contains("(BM25) alone until it is: it could not be downloaded"),
            "{warning}"
        );
    }
    assert!(app.log().contains("503 Service Unavailable"));
    tampered.store(true, Ordering::Relaxed);
    eventually("it tries again, and checks what it gets", async || app.log().contains("wrong SHA-256").then_some(()))
        .await;
}

#[tokio::test]
async fn words_that_stand_together_outrank_the_same_words_apart() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let apart = tenant.note("public", "Fire drills happen monthly beside garden exit.").await;
    let together = tenant.note("public", "Drills happen monthly beside garden fire exit.").await;
    assert_eq!(column(&tenant.search("fire exit").await, "document_id"), json!([together, apart]));
}

#[tokio::test]
async fn neighbouring_passages_come_as_one_with_no_text_twice() {
    let (app, tenant) = TestApp::with_tenant(Provider::saying("ok")).await;
    let text =
        (0..90).map(|number| format!("Rule {number} of the visitor policy applies.")).collect::<Vec<_>>().join(" ");
    assert_eq!(tenant.upload("a.txt", &text, &[]).await.ok()["chunks"], 3);
    tenant.upload("b.pdf", pdf::with_pages(&["A visitor signs in.", "A visitor signs out."]), &[]).await.ok();

    let mut texts: Vec<_> =
        tenant.search("visitor").await.iter().map(|hit| hit["text"].as_str().unwrap().to_owned()).collect();

    texts.sort();
    assert_eq!(texts, ["A visitor signs in.", "A visitor signs out.", &text]);
    assert_eq!(tenant.ask("gpt-4o+rag", "visitor").await.citations().len(), 3);
    assert!(app.provider.last_prompt().contains(&text));
}

#[tokio::test]
async fn a_follow_up_keeps_the_subject_and_a_new_subject_does_not() {
    let (_app, tenant) = TestApp::with_tenant(Provider::saying("ok")).await;
    let mut notes = Vec::new();
    for text in [
        "Estagiários almoçam cedo.",
        "Estagiários têm quinze dias de férias.",
        "Gerentes têm trinta dias de férias.",
        "The course costs ten.",
        "The parking permit costs ninety a month.",
    ] {
        notes.push(tenant.note("public", text).await);
    }
    let cases = [
        (vec!["Quantos dias de férias têm os gerentes?", "E os estagiários?"], 1),
        (vec!["Quantos dias de férias têm os gerentes?", "E os diretores?", "E os estagiários?"], 1),
        (vec!["E os estagiários?"], 0),
        (vec!["How do I get a parking permit?", "How much does it cost?"], 4),
        (vec!["How much does it cost?"], 3),
        (vec!["How do I get a parking permit?", "course"], 3),
    ];
    for (turns, expected) in cases {
        let messages = turns
            .iter()
            .flat_map(|turn| [json!({"role": "assistant", "content": "ok"}), json!({"role": "user", "content": turn})]);
        let answer = tenant.chat(json!({"model": "gpt-4o+rag", "messages": messages.collect::<Vec<_>>()})).await;
        assert_eq!(answer.citations()[0]["document_id"], notes[expected], "{turns:?}");
    }
}

#[tokio::test]
async fn the_english_model_scores_english_questions_and_leaves_portuguese_ones_alone() {
    let mut scores = Vec::new();
    for is_on in [true, false] {
        let app = TestApp::builder().embeddings().config(&format!("embeddings.english_model = {is_on}")).start().await;
        let tenant = app.tenant().await;
        let answer = tenant.note("public", "Aspirin lowers the risk of a heart attack in older adults.").await;
        for other in [
            "The risk of an attack on the network is high.",
            "Adults are charged for the museum.",
            "O risco de chuva é alto.",
        ] {
            tenant.note("public", other).await;
        }
        let (english, portuguese) =
            (tenant.search("Which drug protects the heart?").await, tenant.search("Qual é o risco de chuva?").await);
        assert_eq!(english[0]["document_id"], answer);
        scores.push([english, portuguese].map(|hits| column(&hits, "score")));
    }
    assert_ne!(scores[0][0], scores[1][0]);
    assert_eq!(scores[0][1], scores[1][1]);
}

const BERLIN: &str = "How many people live in Berlin?";

/// With a note that only mentions the words of `BERLIN`, and one that answers it.
async fn with_reranker() -> (TestApp, Tenant, [String; 2]) {
    let app = TestApp::builder().config("rag.rerank = true").start().await;
    let tenant = app.tenant().await;
    let mentions = tenant.note("public", "Berlin has many museums that people who live there enjoy.").await;
    let answers = tenant.note("public", "About 3.5 million people live in the city of Berlin, the capital.").await;
    eventually("the model arrives", async || {
        tenant.post("/v1/search", json!({"query": BERLIN})).await.ok()["warning"].is_null().then_some(())
    })
    .await;
    (app, tenant, [mentions, answers])
}

#[tokio::test]
async fn the_reranker_prefers_the_passage_that_answers() {
    let (_app, tenant, [mentions, answers]) = with_reranker().await;
    let question = json!({"query": BERLIN, "top_k": 1});

    let reranked = tenant.post("/v1/search", question.clone()).await.data();

    assert_eq!(column(&reranked, "document_id"), json!([answers]));
    assert_eq!(
        tenant.post("/v1/search", with(question.clone(), json!({"rerank": false}))).await.data()[0]["document_id"],
        mentions
    );
    let (_plain, other) = TestApp::with_tenant(Provider::echo()).await;
    other.post("/v1/search", with(question, json!({"rerank": true}))).await.refused(
        400,
        "invalid_request",
        "rag.rerank",
    );
}

#[tokio::test]
async fn the_ranker_none_turns_the_reranker_off_for_file_search_and_for_a_store() {
    let (_app, tenant, [mentions, answers]) = with_reranker().await;
    let store = tenant.post("/v1/vector_stores", json!({"file_ids": [mentions, answers]})).await.id();
    for (ranker, best) in [("auto", answers), ("none", mentions)] {
        let options = json!({"max_num_results": 1, "ranking_options": {"ranker": ranker}});
        let tool = with(json!({"type": "file_search", "vector_store_ids": [store]}), options.clone());
        let request =
            json!({"model": "gpt-4o", "input": BERLIN, "tools": [tool], "include": ["file_search_call.results"]});

        let response = tenant.post("/v1/responses", request).await.ok();
        let found = tenant
            .post(&format!("/v1/vector_stores/{store}/search"), with(options, json!({"query": BERLIN})))
            .await
            .ok();

        for results in [&response["output"][0]["results"], &found["data"]] {
            assert_eq!(column(results.as_array().unwrap(), "file_id"), json!([best]), "{ranker}");
        }
    }
}

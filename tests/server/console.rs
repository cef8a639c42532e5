//! What the server does for the console. tests/console drives the pages themselves.

use reqwest::Method;

use crate::support::day::KEEP_PROMPT;
use crate::support::*;

#[tokio::test]
async fn its_files_are_served_to_anyone_under_a_strict_policy_and_nothing_else_is() {
    let app = TestApp::start().await;
    let page = app.stranger().get("/").await;
    assert!(page.body.contains("<html"), "{}", page.body);
    let policy = page.header("content-security-policy").unwrap();
    assert!(policy.starts_with("default-src 'none'") && !policy.contains("unsafe"), "{policy}");
    let again = app.stranger().request(Method::GET, "/").header("if-none-match", page.header("etag").unwrap());
    assert_eq!(Reply::of(again).await.status, 304);
    app.stranger().get("/console/..%2FCargo.toml").await.refused(404, "not_found", "file");
}

#[tokio::test]
async fn a_receipt_shows_what_the_provider_saw_to_the_caller_who_asked_and_for_a_day() {
    let (mut app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    tenant.note("internal", "The rota is kept by ana@farol.example.").await;
    let user = tenant.add_user("viewer", "internal").await;
    let question = chat("gpt-4o+rag", "Who keeps the rota?");
    let receipt = |reply: Reply| format!("/v1/requests/{}", reply.request_id());
    let kept = receipt(Reply::of(user.start_chat(&question).header(KEEP_PROMPT, "true")).await);

    let saw = user.get(&kept).await.ok()["provider_saw"].take();
    assert_eq!(saw["messages"], app.provider.requests()[0].body["messages"]);
    assert!(saw.to_string().contains("kept by [EMAIL_1]") && !app.leaks("kept by [EMAIL_1]").await, "{saw}");

    let lesser = tenant.post("/v1/keys", json!({"user_id": user.id, "access_level": "public"})).await.ok();
    let unasked = receipt(user.chat(question).await);
    for (reader, path) in [(&*tenant, &kept), (&app.user(lesser["key"].as_str().unwrap()), &kept), (&user, &unasked)] {
        assert_eq!(reader.get(path).await.ok()["provider_saw"], Value::Null);
    }
    app.move_clock(1.1).await;
    assert_eq!(user.get(&kept).await.ok()["provider_saw"], Value::Null);
}

#[tokio::test]
async fn a_search_as_a_role_finds_less_and_never_more() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    for (level, category) in [("public", "hr"), ("internal", "sales"), ("confidential", "hr")] {
        let fields = [("access_level", level), ("category", category)];
        tenant.upload(&format!("{level}.txt"), format!("The {level} rota."), &fields).await.ok();
    }
    tenant.post("/v1/roles", json!({"name": "hr", "permissions": ["rag.query"], "categories": ["hr"]})).await.ok();
    tenant.post("/v1/roles", json!({"name": "nobody", "permissions": []})).await.ok();
    let search =
        async |user: &User, viewpoint| user.post("/v1/search", json!({"query": "rota", "as": viewpoint})).await;
    let found = async |user: &User, viewpoint| {
        let hits = search(user, viewpoint).await.data();
        let mut titles = Vec::from_iter(hits.iter().map(|hit| hit["title"].as_str().unwrap()));
        titles.sort();
        titles.join(" ")
    };
    assert_eq!(found(&tenant, json!({"role": "viewer", "access_level": "internal"})).await, "internal.txt public.txt");
    assert_eq!(found(&tenant, json!({"role": "hr"})).await, "confidential.txt public.txt");
    assert_eq!(found(&tenant, json!({"role": "nobody"})).await, "");
    let clerk = tenant.add_user("hr", "internal").await;
    assert_eq!(found(&clerk, json!({"role": "owner", "access_level": "confidential"})).await, "public.txt");
    search(&tenant, json!({"role": "wizard"})).await.refused(400, "invalid_request", "wizard");
}

//! Two servers on one PostgreSQL.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::Semaphore;

use crate::support::provider::{greedy, limited_to, open_gate};
use crate::support::services::{OwnRedis, has_postgres};
use crate::support::*;

const QUICK_TO_JUDGE: &str = "cluster.node_timeout_seconds = 8";

/// Calls until the budget is spent, waiting while it is only reserved.
async fn spend(user: User, body: &Value) {
    loop {
        let reply = user.chat(body.clone()).await;
        match (reply.status, reply.header("x-should-retry")) {
            (200, _) => {}
            (429, None) => tokio::time::sleep(std::time::Duration::from_millis(100)).await,
            _ => return reply.refused(429, "insufficient_quota", "quota"),
        }
    }
}

#[tokio::test]
async fn two_hundred_callers_on_two_nodes_use_nearly_all_of_a_budget_and_never_more() {
    if !has_postgres() {
        return;
    }
    let first = TestApp::builder().provider(greedy(open_gate())).start().await;
    let second = first.second_node().await;
    for (limits, field, limit, body) in [
        (json!({"tokens_per_month": 30_000}), "total_tokens", 30_000.0, limited_to(100)),
        (json!({"per_user": {"cost_per_day": 0.25}}), "cost", 0.25, chat("gpt-4o", "hi")),
    ] {
        let (tenant, before) = (first.tenant().await, first.provider.requests().len());
        tenant.set_limits(limits).await.ok();

        join_all((0..200).map(|caller| spend([&first, &second][caller % 2].user(&tenant.key), &body))).await;

        let month = tenant.get("/v1/usage").await.ok();
        let spent: f64 = month[field].to_string().trim_matches('"').parse().unwrap();
        assert!((0.9 * limit..=limit).contains(&spent), "{month}");
        assert_eq!(month["requests"], first.provider.requests().len() - before);
        assert_eq!(tenant.get("/v1/audit/verify").await.ok()["ok"], true);
    }
    first.run(&["check-ledger"]).await.unwrap();
}

#[tokio::test]
async fn any_node_serves_any_request_and_each_job_runs_once() {
    if !has_postgres() {
        return;
    }
    let mut first = TestApp::builder().embeddings().config("embeddings.model = 'text-embedding-3-small'").start().await;
    let (second, tenant) = (first.second_node().await, first.tenant().await);
    let there = second.user(&tenant.key);

    let id = there.note("public", "The gate opens at seven.").await;

    assert_eq!(first.provider.requests().len(), 1, "embedded once");
    for user in [&*tenant, &there] {
        assert_eq!(user.search("gate").await[0]["document_id"], id);
        assert_eq!(user.get(&format!("/v1/documents/{id}/text")).await.ok()["text"], "The gate opens at seven.");
    }
    let newer = tenant.upload("a.txt", "The gate opens at nine.", &[("previous_version_id", &id)]).await.id();
    assert_eq!(column(&there.search("gate").await, "document_id"), json!([newer]));
    let passing = tenant.note("public", "The lift is out of order.").await;
    there.delete(&format!("/v1/documents/{passing}")).await.ok();
    let response = tenant.post("/v1/responses", json!({"model": "gpt-4o", "input": "hi"})).await.id();
    there.post("/v1/responses", json!({"model": "gpt-4o", "input": "hi", "previous_response_id": response})).await.ok();
    let key = tenant.post("/v1/keys", json!({"user_id": tenant.id_of_owner()})).await.ok();
    let doomed = second.user(key["key"].as_str().unwrap());
    doomed.get("/v1/me").await.ok();
    tenant.delete(&format!("/v1/keys/{}", key["id"].as_str().unwrap())).await.ok();
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    doomed.get("/v1/me").await.refused(401, "invalid_api_key", "revoked");

    first.stop();

    there.note("public", "The fence is green.").await;
    assert_eq!(there.search("gate fence").await.len(), 2);
}

#[tokio::test]
async fn the_calls_of_a_node_that_dies_are_settled_by_another() {
    if !has_postgres() {
        return;
    }
    let first = TestApp::builder().provider(greedy(Arc::new(Semaphore::new(0)))).config(QUICK_TO_JUDGE).start().await;
    let (mut second, tenant) = (first.second_node().await, first.tenant().await);
    let calls = [&first, &second].map(|node| tokio::spawn(node.user(&tenant.key).start_chat(&limited_to(9)).send()));
    eventually("both calls arrive", async || (first.provider.requests().len() == 2).then_some(())).await;

    second.kill();

    assert_has(&tenant.only_usage_event().await, json!({"error_code": "interrupted", "estimated": true}));
    assert_eq!(first.database.count("reservations").await, 1);
    calls[0].abort();
    eventually("the other call ends", async || (tenant.usage_events().await.len() == 2).then_some(())).await;
}

#[tokio::test]
async fn redis_shares_rates_and_changes_and_budgets_hold_without_it() {
    let Some(mut redis) = (if has_postgres() { OwnRedis::start().await } else { None }) else { return };
    let first = TestApp::builder().provider(greedy(open_gate())).env("PORTARIA_REDIS_URL", &redis.url).start().await;
    let (second, tenant) = (first.second_node().await, first.tenant().await);
    let on_both = [first.user(&tenant.key), second.user(&tenant.key)];
    tenant.set_limits(json!({"requests_per_minute": 2, "requests_per_month": 5})).await.ok();
    let served = async || {
        join_all(on_both.iter().chain(&on_both).map(|user| user.chat(limited_to(1))))
            .await
            .iter()
            .filter(|reply| reply.status == 200)
            .count()
    };
    assert_eq!(served().await, 2);
    assert_eq!(redis.command::<(String, u32)>(&["PUBSUB", "NUMSUB", "portaria:changed"]).await.1, 2);
    assert!(redis.command::<String>(&["INFO", "commandstats"]).await.contains("cmdstat_publish"));

    redis.command::<()>(&["FLUSHALL"]).await;
    assert_eq!(served().await, 2);
    redis.stop();
    assert_eq!(served().await, 1);

    assert_eq!(tenant.usage_events().await.len(), 5);
    assert_has(&first.root().get("/readyz").await.ok(), json!({"status": "degraded"}));
    redis.start_again().await;
    eventually("Redis is used again", async || {
        (first.root().get("/readyz").await.ok()["status"] == "ready").then_some(())
    })
    .await;
}

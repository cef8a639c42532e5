use std::sync::Arc;

use futures_util::future::join_all;
use tokio::sync::Semaphore;

use crate::support::provider::{greedy, limited_to};
use crate::support::*;

async fn send(user: &User, key: &str, body: &Value) -> Reply {
    Reply::of(user.start_chat(body).header("idempotency-key", key)).await
}

#[tokio::test]
async fn a_request_sent_many_times_is_made_and_charged_once() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    for (key, stream) in [("plain", false), ("streamed", true)] {
        let body = with(chat("gpt-4o", "the zebra of ana@example.com"), json!({"stream": stream}));

        let replies = join_all((0..8).map(|_| send(&tenant, key, &body))).await;

        assert!(replies.iter().all(|reply| reply.text() == "the zebra of ana@example.com"));
        assert_eq!(replies.iter().filter(|reply| reply.header("idempotent-replayed").is_some()).count(), 7);
    }
    assert_eq!([app.provider.requests().len(), tenant.usage_events().await.len()], [2; 2]);
    send(&tenant, "plain", &chat("gpt-4o", "other")).await.refused(422, "idempotency_key_reused", "another request");
    let narrower = app.key_for(&tenant, json!({"user_id": tenant.id_of_owner(), "access_level": "public"})).await;
    let repeated = with(chat("gpt-4o", "the zebra of ana@example.com"), json!({"stream": false}));
    send(&narrower, "plain", &repeated).await.refused(422, "idempotency_key_reused", "another request");
    for stranger in [&*app.tenant().await, &tenant.add_user("viewer", "public").await] {
        assert_eq!(send(stranger, "plain", &chat("gpt-4o", "mine")).await.text(), "mine");
    }
    assert!(!app.leaks("zebra").await);
}

#[tokio::test]
async fn a_client_that_gave_up_gets_its_answer_on_the_next_try() {
    let gate = Arc::new(Semaphore::new(0));
    let (app, tenant) = TestApp::with_tenant(greedy(Arc::clone(&gate))).await;
    let body = limited_to(5);
    tokio::select! {
        _ = send(&tenant, "k", &body) => panic!("the provider has not answered"),
        _ = eventually("the call arrives", async || app.provider.requests().pop()) => gate.add_permits(1),
    }

    assert_eq!(send(&tenant, "k", &body).await.text(), "ok");

    assert_has(&tenant.only_usage_event().await, json!({"success": true}));
}

#[tokio::test]
async fn a_refusal_frees_the_key_and_a_crash_does_not() {
    let (mut app, tenant) = TestApp::with_tenant(greedy(Arc::new(Semaphore::new(0)))).await;
    tenant.set_limits(json!({"tokens_per_month": 0})).await.ok();
    send(&tenant, "k", &limited_to(5)).await.refused(429, "insufficient_quota", "used up");
    tenant.set_limits(json!({})).await.ok();
    let _call = tokio::spawn(tenant.start_chat(&limited_to(5)).header("idempotency-key", "k").send());
    eventually("the call arrives", async || app.provider.requests().pop()).await;

    app.kill();
    app.launch().await;

    send(&tenant, "k", &limited_to(5)).await.refused(409, "idempotent_reply_lost", "new key");
    assert_eq!(tenant.only_usage_event().await["error_code"], "interrupted");
}

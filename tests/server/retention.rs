//! Each row of the retention table, with the server's clock moved ahead.

use crate::support::people::*;
use crate::support::records::*;
use crate::support::smtp::Mailbox;
use crate::support::*;

/// What a run purges. A dry run just before it must say the same, and change nothing.
async fn purge(tenant: &User) -> Value {
    let run = async |dry_run| {
        let mut purged = tenant.post("/v1/retention/run", json!({"dry_run": dry_run})).await.ok()["purged"].clone();
        purged.as_object_mut().unwrap().retain(|_, count| count != 0);
        purged
    };
    let (planned, done) = (run(true).await, run(false).await);
    assert_eq!(planned, done);
    done
}

async fn set(tenant: &User, periods: Value) -> Reply {
    tenant.put("/v1/retention", json!({"periods": periods})).await
}

#[tokio::test]
async fn each_type_of_tenant_has_its_periods_and_bounds() {
    let app = TestApp::start().await;
    let cases = [
        ("consumer", 180, json!({"usage_months": 25}), "24 to 24"),
        ("school", 30, json!({"conversation_days": 91}), "1 to 90"),
        ("business", 365, json!({"conversation_days": 364}), "365 to"),
    ];
    for (kind, days, beyond, bounds) in cases {
        let tenant = app.tenant_of_type(kind).await;
        let defaults = json!({"conversation_days": days, "usage_months": 24, "audit_months": 60, "finance_months": 24,
            "file_days": 180, "export_days": 7, "refresh_token_days": 7, "embedding_months": 24});
        assert_eq!(tenant.get("/v1/retention").await.ok()["periods"], defaults);
        set(&tenant, beyond).await.refused(400, "invalid_request", bounds);
        set(&tenant, json!({"chat_days": 1})).await.refused(400, "invalid_request", "chat_days");
        assert_eq!(set(&tenant, json!({"usage_months": 84})).await.status == 200, kind == "business");
        tenant.post("/v1/retention/run", json!({"as_of": "2040-01-01T00:00:00Z"})).await.refused(
            400,
            "invalid_request",
            "dry_run",
        );
    }
}

#[tokio::test]
async fn the_job_purges_old_messages_files_and_sessions_except_under_a_hold() {
    let mut app = TestApp::builder().config("retention.interval_seconds = 1").start().await;
    let (school, business) = (app.tenant_of_type("school").await, app.tenant().await);
    let (pupil, held) =
        (app.member(&school, "ana@farol.example", "Ana").await, school.add_user("viewer", "public").await);
    app.log_in("ana@farol.example", json!({})).await.ok();
    let mut talks = Vec::new();
    for user in [&pupil, &pupil, &held, &held, &business] {
        talks.push(user.conversation(json!({})).await);
        user.say(talks.last().unwrap(), &"old ".repeat(5000)).await.ok();
    }
    let hold = school.post("/v1/legal-holds", json!({"user_id": held.id, "reason": "A claim"})).await.id();
    held.delete(&format!("/v1/conversations/{}", talks[3])).await.ok();
    app.move_clock(20.0).await;
    pupil.say(&talks[1], "new").await.ok();
    let purges = async |count| {
        eventually("a purge", async || {
            Some(school.list("/v1/audit?action=retention.purge").await).filter(|all| all.len() == count)
        })
        .await
    };
    purges(1).await;

    app.move_clock(31.0).await;

    assert_eq!(column(&purges(2).await, "purged"), json!([{"sessions": 1}, {"conversations": 1, "messages": 4}]));
    assert_eq!(column(&pupil.list("/v1/conversations").await, "title"), json!(["new"]));
    assert_eq!((held.list("/v1/conversations").await.len(), app.stored_files().await.len()), (1, 6));
    assert_eq!(school.export(&held.path()).await.lines("messages.jsonl").len(), 4);
    school.delete(&format!("/v1/legal-holds/{hold}")).await.ok();
    assert_eq!(purges(3).await[2]["purged"], json!({"conversations": 2, "messages": 4}));
    assert_eq!((business.messages(&talks[4]).await.len(), app.database.count("session_tokens").await), (2, 0));
}

#[tokio::test]
async fn files_and_closed_finance_records_go_in_turn_and_what_is_owed_stays() {
    let (mut app, tenant) = start(TestApp::builder()).await;
    let (paid, owed) = (
        tenant.add("cobrancas", charge("NF-1", "10", &day(0))).await,
        tenant.add("cobrancas", charge("NF-2", "20", "2030-01-01")).await,
    );
    let statement = format!("date,amount,description\n{0},10.00,PIX NF-1\n{0},-9.90,TARIFA\n", day(0));
    let run =
        tenant.send_file(&at("conciliacoes/reconcile"), "extrato.csv", statement, &[("conta_ref", "1")]).await.id();
    assert_eq!(tenant.record(&paid).await["status"], "paid");
    let ahead = tenant
        .post("/v1/retention/run", json!({"dry_run": true, "as_of": format!("{}T00:00:00Z", day(182))}))
        .await
        .ok();
    assert_eq!(ahead["purged"]["files"], 1);

    app.move_clock(179.0).await;
    assert_eq!(purge(&tenant).await, json!({}));
    app.move_clock(181.0).await;
    let hold = tenant.post("/v1/legal-holds", json!({"reason": "An audit"})).await.id();
    assert_eq!(purge(&tenant).await, json!({}));
    tenant.delete(&format!("/v1/legal-holds/{hold}")).await.ok();
    assert_eq!(purge(&tenant).await, json!({"files": 1}));
    assert_eq!(
        (app.stored_files().await.len(), &tenant.record(&format!("conciliacoes/{run}")).await["file_id"]),
        (0, &Value::Null)
    );

    app.move_clock(735.0).await;
    assert_eq!(purge(&tenant).await, json!({"finance_records_deleted": 3}));
    assert_eq!(tenant.records("cobrancas?deleted=only").await.len(), 1);
    assert_eq!(purge(&tenant).await, json!({}));
    app.move_clock(860.0).await;
    assert_eq!(purge(&tenant).await, json!({"finance_records_purged": 3}));
    assert_eq!(column(&tenant.records("cobrancas?deleted=include").await, "id"), json!([id_of(&owed)]));
    assert_eq!(app.database.count("statement_lines").await, 0);
}

#[tokio::test]
async fn usage_and_audit_go_by_month_and_the_ledger_and_the_chain_still_prove() {
    let (mut app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let (longer, tampered) = (app.tenant().await, app.tenant().await);
    set(&longer, json!({"usage_months": 84})).await.ok();
    tenant.note("public", "A rota.").await;
    for own in [&tenant, &longer, &tampered] {
        own.ask("gpt-4o+rag", "rota?").await.ok();
    }
    let checkpoint = tenant.get("/v1/audit/verify").await.ok()["checkpoint"].clone();
    app.move_clock(765.0).await;
    tenant.ask("gpt-4o", "hi").await.ok();
    assert_eq!([purge(&tenant).await, purge(&longer).await], [json!({"usage_events": 1}), json!({})]);
    assert_eq!(tenant.usage_events().await.len(), 1);
    app.run(&["check-ledger"]).await.unwrap();

    app.move_clock(1860.0).await;
    assert_eq!(purge(&tenant).await, json!({"usage_events": 1, "audit_rows": 3}));
    let verdict = tenant.get(&format!("/v1/audit/verify?checkpoint={}", text(&checkpoint))).await.ok();
    assert_has(&verdict, json!({"ok": true, "rows_dropped_by_retention": 3, "rows_checked": 4}));
    assert_eq!(app.database.count("audit_documents").await, 0);

    // The database lets rows below the floor go, so a floor that was moved by hand must show.
    let own = format!("tenant_id = '{}'", tenant.id);
    let raise = format!(
        "UPDATE audit_floors SET seq = 4, hash = (SELECT hash FROM audit_logs WHERE {own} AND seq = 4); DELETE FROM audit_logs WHERE {own} AND seq = 4"
    );
    app.database.run(&raise).await.unwrap();
    assert_eq!(tenant.get("/v1/audit/verify").await.ok()["ok"], false);
    app.database.unguard_audit().await;
    app.database
        .run(&format!("UPDATE audit_logs SET action = 'x' WHERE tenant_id = '{}' AND seq = 2", tampered.id))
        .await
        .unwrap();
    tampered.post("/v1/retention/run", json!({})).await.refused(409, "conflict", "evidence");
}

#[tokio::test]
async fn embeddings_go_only_after_a_warning_and_a_renewal_keeps_them_or_brings_them_back() {
    let mailbox = Mailbox::open().await;
    let mut app = TestApp::builder().embeddings().config(&mailbox.as_config()).start().await;
    let tenant = app.tenant().await;
    let (lapsed, renewed) = (
        tenant.note("public", "Dogs may come to work.").await,
        tenant.note("public", "Salaries are paid on Fridays.").await,
    );
    let by_meaning = async || {
        column(&tenant.post("/v1/search", json!({"query": "cachorros", "mode": "meaning"})).await.data(), "document_id")
    };
    let path = format!("/v1/documents/{lapsed}");

    // Long overdue, and still it only warns.
    app.move_clock(800.0).await;
    assert_eq!(purge(&tenant).await, json!({}));
    mailbox.link("owner@farol.example", "2 document(s) of Farol").await;
    assert_eq!(tenant.list("/v1/events?type=embeddings.expiring").await[0]["data"]["documents"], 2);
    assert!(tenant.get(&path).await.ok()["embeddings_expire_at"].is_string());
    tenant.post(&format!("/v1/documents/{renewed}/renew"), json!({})).await.ok();
    app.move_clock(829.0).await;
    assert_eq!((purge(&tenant).await, by_meaning().await), (json!({}), json!([lapsed, renewed])));

    app.move_clock(831.0).await;
    assert_eq!(purge(&tenant).await, json!({"embedded_documents": 1}));
    eventually("its vectors leave the index", async || (by_meaning().await == json!([renewed])).then_some(())).await;
    assert_eq!(app.database.count("chunk_embeddings").await, 1);
    assert_has(&tenant.get(&path).await.ok(), json!({"status": "searchable", "embeddings_expired": true}));
    assert_eq!(tenant.search("dogs").await[0]["document_id"], lapsed);
    assert_eq!(tenant.post("/v1/documents/renew", json!({})).await.ok()["renewed"], 2);
    eventually("they come back", async || (by_meaning().await == json!([lapsed, renewed])).then_some(())).await;
}

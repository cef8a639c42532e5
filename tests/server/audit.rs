use crate::support::*;

#[tokio::test]
async fn uploads_queries_deletions_and_admin_actions_are_recorded_masked() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    tenant.set_limits(json!({"tokens_per_month": 1_000_000})).await.ok();
    let viewer = tenant.add_user("viewer", "internal").await;
    let document = tenant.note("internal", "Badges are issued at the front desk.").await;
    viewer.search("badges").await;
    viewer.ask("gpt-4o+rag", &format!("Where are badges issued? I am {CPF}")).await.ok();
    viewer.ask("gpt-4o", "hello").await.ok();
    tenant.delete(&format!("/v1/documents/{document}")).await.ok();

    let trail = tenant.get("/v1/audit").await;

    let actions = "tenant.create entitlement.update user.create key.create document.upload rag.query rag.query chat.completion document.delete";
    assert_eq!(column(&trail.data(), "action"), json!(actions.split(' ').collect::<Vec<_>>()));
    assert!(!trail.body.contains(CPF) && !trail.body.contains("owner@"));
    let queries = tenant.list("/v1/audit?action=rag.query").await;
    assert_eq!(column(&queries, "user_id"), json!([viewer.id, viewer.id]));
    assert_eq!(column(&queries, "document_ids"), json!([[document], [document]]));
    assert_eq!(
        (&queries[1]["model"], &queries[1]["input"]),
        (&json!("gpt-4o"), &json!("Where are badges issued? I am [CPF]"))
    );
    assert_eq!(
        column(&tenant.list(&format!("/v1/audit?entity_id={document}")).await, "action"),
        json!(["document.upload", "document.delete"])
    );
}

#[tokio::test]
async fn the_database_refuses_edits_and_the_chain_shows_those_made_around_it() {
    let app = TestApp::start().await;
    let other_details = "(SELECT sealed_details FROM audit_logs WHERE OWN AND seq = 1)";
    let cases = [
        ("UPDATE audit_logs SET action = 'user.read' WHERE OWN AND seq = 2".to_owned(), 2),
        ("UPDATE audit_logs SET user_id = 'nobody' WHERE OWN AND seq = 2".into(), 2),
        (format!("UPDATE audit_logs SET erased_digest = hash, sealed_details = {other_details} WHERE OWN AND seq = 2"), 2),
        ("UPDATE audit_logs SET user_id = UPPER(user_id) WHERE OWN AND seq = 2".into(), 2),
        ("DELETE FROM audit_logs WHERE OWN AND seq = 2".into(), 2),
        ("DELETE FROM audit_logs WHERE OWN AND seq = 3".into(), 3),
        ("UPDATE audit_logs SET seq = seq + 10 WHERE OWN AND seq > 1; UPDATE audit_logs SET seq = 15 - seq WHERE OWN AND seq > 1".into(), 2),
        ("DELETE FROM audit_documents WHERE OWN".into(), 3),
    ];
    let mut tampered = Vec::new();
    for (statement, broken_at) in cases {
        let tenant = app.tenant().await;
        tenant.note("public", "A rota.").await;
        tenant.search("rota").await;
        let statement = statement.replace("OWN", &format!("tenant_id = '{}'", tenant.id));
        assert!(app.database.run(&statement).await.unwrap_err().to_string().contains("append-only"));
        tampered.push((tenant, statement, broken_at));
    }
    app.run(&["audit", "verify"]).await.unwrap();

    app.database.unguard_audit().await;
    for (tenant, statement, broken_at) in tampered {
        app.database.run(&statement).await.unwrap();
        assert_has(&tenant.get("/v1/audit/verify").await.ok(), json!({"ok": false, "broken_at_seq": broken_at}));
    }
    assert!(app.run(&["audit", "verify"]).await.unwrap_err().contains("8 of the audit trails"));
}

#[tokio::test]
async fn only_a_checkpoint_shows_a_tail_that_was_cut_with_its_head() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    tenant.add_user("viewer", "public").await;
    let verdict = tenant.get("/v1/audit/verify").await.ok();
    let against = format!("/v1/audit/verify?checkpoint={}", verdict["checkpoint"].as_str().unwrap());
    app.run(&["audit", "verify", "--save", "kept.json"]).await.unwrap();
    tenant.ask("gpt-4o", "hi").await.ok();
    assert_eq!(tenant.get(&against).await.ok()["ok"], true);
    app.run(&["audit", "verify", "--checkpoint", "kept.json"]).await.unwrap();

    app.database.unguard_audit().await;
    let own = format!("tenant_id = '{}'", tenant.id);
    let roll_back = format!(
        "UPDATE audit_heads SET seq = 1, hash = (SELECT hash FROM audit_logs WHERE {own} AND seq = 1) WHERE {own}"
    );
    app.database.run(&roll_back).await.unwrap();
    assert_eq!(tenant.get("/v1/audit/verify").await.ok()["ok"], false);
    app.database.run(&format!("DELETE FROM audit_logs WHERE {own} AND seq > 1")).await.unwrap();

    assert_eq!(tenant.get("/v1/audit/verify").await.ok()["ok"], true);
    assert_has(&tenant.get(&against).await.ok(), json!({"ok": false, "broken_at_seq": 2}));
    assert!(app.run(&["audit", "verify", "--checkpoint", "kept.json"]).await.unwrap_err().contains("1 of the audit"));
    tenant.add_user("viewer", "public").await;
    assert_has(&tenant.get(&against).await.ok(), json!({"ok": false, "broken_at_seq": 3}));
    tenant.get("/v1/audit/verify?checkpoint=3").await.refused(400, "invalid_request", "checkpoint");
}

#[tokio::test]
async fn the_trail_is_searched_and_exported_and_one_query_says_who_has_seen_a_document() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let (asker, agent, outsider) = (
        tenant.add_user("viewer", "internal").await,
        tenant.add_user("ai_agent", "internal").await,
        tenant.add_user("viewer", "public").await,
    );
    let old = tenant.note("internal", "The fee is ten.").await;
    asker.ask("gpt-4o+rag", "=fee?").await.ok();
    let new = tenant.upload("fee.txt", "The fee is twelve.", &[("previous_version_id", &old)]).await.id();
    asker.get(&format!("/v1/files/{new}/content")).await;
    agent.tool("search", json!({"query": "fee"})).await.ok();
    outsider.search("fee").await;

    let readers = tenant.list(&format!("/v1/documents/{new}/readers")).await;

    assert_eq!((column(&readers, "id"), column(&readers, "times")), (json!([asker.id, agent.id]), json!([2, 1])));
    tenant.delete(&format!("/v1/documents/{new}")).await.ok();
    assert_eq!(column(&tenant.list(&format!("/v1/documents/{old}/readers")).await, "id"), json!([asker.id]));
    let shown = tenant.list(&format!("/v1/audit?document_id={new}")).await;
    assert_eq!(column(&shown, "action"), json!(["document.read", "rag.query"]));
    let [from, to] = [0, 1].map(|at| shown[at]["created_at"].as_str().unwrap());
    assert_eq!(tenant.list(&format!("/v1/audit?from={from}&to={to}")).await, shown[..1]);
    assert_eq!(column(&tenant.list("/v1/audit?actor_type=agent").await, "action"), json!(["rag.query", "tool.call"]));
    let lines = tenant.get(&format!("/v1/audit/export?document_id={new}")).await.body;
    assert_eq!(Vec::from_iter(lines.lines().map(|line| line.parse::<Value>().unwrap())), shown);
    let sheet = tenant.get("/v1/audit/export?format=csv&action=rag.query").await.body;
    assert_eq!(
        csv::Reader::from_reader(sheet.as_bytes())
            .records()
            .filter(|row| row.as_ref().unwrap()[8].starts_with('{'))
            .count(),
        3
    );
    assert_eq!(tenant.list("/v1/audit?action=audit.export").await.len(), 2);
}

#[tokio::test]
async fn a_receipt_is_for_its_caller_and_for_auditors() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let (asker, other) = (tenant.add_user("viewer", "public").await, tenant.add_user("viewer", "public").await);
    let document = tenant.note("public", "Write to desk@farol.example for a badge.").await;
    let path = format!("/v1/requests/{}", asker.ask("gpt-4o+rag", "badge?").await.request_id());

    let receipt = asker.get(&path).await.ok();

    assert_eq!(
        (&receipt["document_ids"], &receipt["masked"], &receipt["output_tokens"]),
        (&json!([document]), &json!({"EMAIL": 1}), &json!(7))
    );
    assert_eq!(
        receipt["step_micros"].as_object().unwrap().keys().collect::<Vec<_>>(),
        ["admit", "retrieve", "mask", "reserve", "call"]
    );
    assert_eq!(tenant.get(&path).await.ok(), receipt);
    other.get(&path).await.refused(404, "not_found", "request");
}

#[tokio::test]
async fn an_auditor_reads_no_quote_or_title_from_above_their_level() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    tenant
        .upload("Vagalume.txt", "The merger with Vagalume closes in March.", &[("access_level", "confidential")])
        .await
        .ok();
    tenant.ask("extractive", "When does the merger close?").await.ok();
    tenant.search("Vagalume").await;

    for (level, quotes) in [("restricted", 0), ("confidential", 3)] {
        let trail = tenant.add_user("admin", level).await.list("/v1/audit").await;
        assert_eq!(trail.iter().filter(|row| row.to_string().contains("Vagalume")).count(), quotes);
        assert_eq!(trail.iter().filter(|row| row["content_withheld"] == true).count(), 3 - quotes);
    }
}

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
    let (edited, gapped, cut, sound) = (app.tenant().await, app.tenant().await, app.tenant().await, app.tenant().await);
    for tenant in [&edited, &gapped, &cut, &sound] {
        tenant.add_user("viewer", "public").await;
    }
    let row = |tenant: &Tenant, seq| format!("WHERE tenant_id = '{}' AND seq = {seq}", tenant.id);
    let tampering = [
        format!("UPDATE audit_logs SET action = 'user.read' {}", row(&edited, 2)),
        format!("DELETE FROM audit_logs {}", row(&gapped, 2)),
        format!("DELETE FROM audit_logs {}", row(&cut, 3)),
    ];
    for statement in &tampering {
        assert!(app.database.run(statement).await.unwrap_err().to_string().contains("append-only"));
    }

    let unguard = match app.database.postgres_url() {
        Some(_) => "DROP TRIGGER audit_logs_append_only ON audit_logs",
        None => "DROP TRIGGER audit_logs_no_update; DROP TRIGGER audit_logs_no_delete",
    };
    app.database.run(&format!("{unguard}; {}", tampering.join("; "))).await.unwrap();

    for (tenant, broken_at) in [(edited, Some(2)), (gapped, Some(2)), (cut, Some(3)), (sound, None)] {
        let verdict = tenant.get("/v1/audit/verify").await.ok();
        assert_eq!((&verdict["ok"], verdict["broken_at_seq"].as_i64()), (&json!(broken_at.is_none()), broken_at));
    }
}

#[tokio::test]
async fn a_receipt_is_for_its_caller_and_for_auditors() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let (asker, other) = (tenant.add_user("viewer", "public").await, tenant.add_user("viewer", "public").await);
    let document = tenant.note("public", "Write to desk@farol.example for a badge.").await;
    let path = format!("/v1/requests/{}", asker.ask("gpt-4o+rag", "badge?").await.header("x-request-id").unwrap());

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

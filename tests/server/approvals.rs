use futures_util::future::join_all;

use crate::support::records::*;
use crate::support::*;

#[tokio::test]
async fn another_person_with_the_permission_approves_the_exact_change_once() {
    let (_app, tenant) = start(TestApp::builder()).await;
    let (asker, boss) = (tenant.add_user("manager", "internal").await, tenant.add_user("manager", "internal").await);
    let path = tenant.add("cobrancas", charge("NF-1", "10", "2026-01-01")).await;
    let change = json!({"id": id_of(&path), "valor": 12.5, "fatura_ref": "NF-1"});
    let asked = asker.tool("cobrancas_update", change.clone()).await.ok();
    assert_eq!(asker.tool("cobrancas_update", change).await.ok(), asked);
    tenant.patch(&asker.path(), json!({"name": "Rita Prado"})).await.ok();
    let [approval] = &boss.list("/v1/approvals?status=pending").await[..] else { panic!() };
    assert_eq!(approval["requester_name"], "Rita Prado");
    assert_has(
        approval,
        json!({"entity_type": "cobrancas", "entity_id": id_of(&path), "requested_by": asker.id, "reason": "agent"}),
    );
    assert_has(&approval["changes"][0], json!({"before": {"valor": "10.00"}, "after": {"valor": "12.50"}}));
    assert_eq!(tenant.record(&path).await["valor"], "10.00");

    let (clerk, robot) = (tenant.add_user("operator", "internal").await, tenant.add_user("ai_agent", "internal").await);
    tenant.patch(&robot.path(), json!({"permissions": ["approval.decide", "cobrancas.write"]})).await.ok();
    for (user, cause) in [(&asker, "another person"), (&clerk, "approval.decide"), (&robot, "only a person")] {
        user.approve(approval).await.refused(403, "permission_denied", cause);
    }
    assert!(clerk.list("/v1/approvals").await.is_empty());
    assert_eq!(robot.act(&path, "cancel").await.waiting()["reason"], "agent");

    let clicks = join_all([&boss, &tenant, &boss, &tenant].map(|user| user.approve(approval))).await;
    assert_eq!([200, 409].map(|status| clicks.iter().filter(|reply| reply.status == status).count()), [1, 3]);
    assert_has(&tenant.record(&path).await, json!({"valor": "12.50", "version": 2, "updated_by": asker.id}));
    assert_has(
        &tenant.list("/v1/audit?action=cobrancas.update").await[0],
        json!({"approval_id": approval["id"], "after": {"valor": "[AMOUNT]"}}),
    );
    let resolved = tenant.list("/v1/events?type=hil.resolved").await;
    assert_eq!(resolved.len(), 1);
    assert_has(
        &resolved[0]["data"],
        json!({"entity_type": "cobrancas", "entity_id": id_of(&path), "outcome": "approved"}),
    );
}

#[tokio::test]
async fn an_approval_goes_stale_when_its_record_or_its_askers_rights_change() {
    let (app, tenant) = start(TestApp::builder()).await;
    let (clerk, path) = (
        tenant.add_user("operator", "internal").await,
        tenant.add("cobrancas", charge("NF-1", "10", "2026-01-01")).await,
    );
    let cancel = clerk.tool("cobrancas_cancel", json!({"id": id_of(&path)})).await.ok();
    tenant.patch(&at(&path), json!({"valor": "99"})).await.ok();
    with_packs(&app).await.approve(&cancel).await.refused(404, "not_found", "approval");
    tenant.approve(&cancel).await.refused(409, "conflict", "have changed");
    tenant.approve(&cancel).await.refused(409, "conflict", "already stale");

    let create = clerk.tool("cobrancas_create", charge("NF-2", "1", "2026-01-01")).await.ok();
    tenant.patch(&clerk.path(), json!({"role": "viewer"})).await.ok();
    tenant.approve(&create).await.refused(409, "conflict", "cobrancas.write");

    tenant.tool("cobrancas_create", json!({"amount": "4321.50", "valor": "4321.50"})).await.refused(
        400,
        "invalid_request",
        "amount",
    );
    assert!(!tenant.body_of("/v1/audit?action=tool.call").await.contains("4321.5"));
    let delete = tenant.tool("cobrancas_delete", json!({"id": id_of(&path)})).await.ok();
    let manager = tenant.add_user("manager", "internal").await;
    manager.approve(&delete).await.refused(403, "permission_denied", "cobrancas.delete");
    let reject = format!("/v1/approvals/{}/reject", delete["approval_id"].as_str().unwrap());
    clerk.post(&reject, json!({})).await.refused(403, "permission_denied", "approval.decide");
    assert_has(
        &manager.post(&reject, json!({"comment": "Not this one"})).await.ok(),
        json!({"status": "rejected", "comment": "Not this one", "approved_by": null}),
    );
    assert_eq!(column(&tenant.records("cobrancas").await, "status"), json!(["pending"]));

    tenant.put("/v1/settings/approvals", json!({"allow_self_approval": true})).await.ok();
    let diff = &tenant.list("/v1/events?type=config.changed").await.pop().unwrap()["data"]["diff"];
    assert_eq!(*diff, json!({"before": {"allow_self_approval": false}, "after": {"allow_self_approval": true}}));
    let ana = tenant.add("operators", operator("Ana")).await;
    let term =
        json!({"operator_id": id_of(&ana), "assignment_ids": [], "signed_by": "Ana", "signature_method": "in_app"});
    tenant.approve(&tenant.tool("terms_create", term).await.ok()).await.ok();
    assert_eq!(tenant.list("/v1/attachments").await[0]["checksum"], tenant.records("terms").await[0]["integrity_hash"]);
}

//! What every entity gets from its declaration.

use futures_util::future::join_all;
use reqwest::Method;

use crate::support::records::*;
use crate::support::*;

#[tokio::test]
async fn a_record_is_created_changed_deleted_and_restored_with_its_trail() {
    let (app, tenant) = start(TestApp::builder()).await;
    let path = tenant.add("operators", with(operator("Zuleica Prxal"), json!({"cpf": CPF}))).await;
    let made = tenant.record(&path).await;
    assert_has(
        &made,
        json!({"status": "active", "cpf": CPF, "version": 1, "is_deleted": false, "updated_at": null, "created_by": tenant.id_of_owner()}),
    );

    let changed =
        tenant.patch(&at(&path), with(made.clone(), json!({"role": "chief", "full_name": "Zuleica Qwert"}))).await;
    assert_eq!((changed.header("etag"), &changed.ok()["role"]), (Some("\"2\""), &json!("chief")));
    tenant.patch(&at(&path), with(made, json!({"role": "cook"}))).await.refused(409, "conflict", "version");
    Reply::of(tenant.request(Method::DELETE, &at(&path)).header("if-match", "\"1\""))
        .await
        .refused(409, "conflict", "version");
    assert_eq!(tenant.records("operators?cpf=52998224725&q=zuleica&full_name=ZULEICA+qwert").await.len(), 1);

    assert_has(&tenant.delete(&at(&path)).await.ok(), json!({"is_deleted": true, "deleted_by": tenant.id_of_owner()}));
    tenant.get(&at(&path)).await.refused(404, "not_found", "record");
    assert_eq!((tenant.records("operators").await.len(), tenant.records("operators?deleted=only").await.len()), (0, 1));
    assert_has(&tenant.act(&path, "restore").await.ok(), json!({"deleted_at": null, "role": "chief"}));

    let trail = tenant.list(&format!("/v1/audit?entity_id={}", id_of(&path))).await;
    assert_eq!(
        column(&trail, "action"),
        json!(["operators.create", "operators.update", "operators.delete", "operators.restore"])
    );
    assert_has(
        &trail[1],
        json!({"before": {"role": "guard", "full_name": "[NAME]"}, "after": {"role": "chief", "full_name": "[NAME]"}}),
    );
    assert!(!json!(trail).to_string().contains("QX-77") && !app.leaks("Zuleica").await && !app.leaks("QX-77").await);
    assert_eq!(tenant.get("/v1/audit/verify").await.ok()["ok"], true);
}

#[tokio::test]
async fn a_bad_record_names_its_field_and_the_database_holds_the_same_rules() {
    let (app, tenant) = start(TestApp::builder()).await;
    let good = charge("NF-1", "10.00", "2026-12-31");
    let bad = [
        ("valor", json!("0")),
        ("valor", json!("1.005")),
        ("valor", json!("1,50")),
        ("valor", json!("1000000000000.00")),
        ("valor", json!(null)),
        ("vencimento", json!("2026-02-30")),
        ("fatura_ref", json!(" ")),
        ("fatura_ref", json!("a\0b")),
        ("fatura_ref", json!(7)),
        ("status", json!("paid")),
        ("confidence", json!(1.5)),
        ("colour", json!("red")),
        ("contato", json!("a@b.co\r\nBcc: c@d.co")),
    ];
    for (field, value) in bad {
        tenant.post(&at("cobrancas"), with(good.clone(), json!({field: value}))).await.refused(
            400,
            "invalid_request",
            &format!("{field}:"),
        );
    }
    let path = tenant.add("cobrancas", with(good, json!({"valor": 0.1}))).await;
    assert_eq!(tenant.record(&path).await["valor"], "0.10");
    tenant.patch(&at(&path), json!({"status": "paid"})).await.refused(400, "invalid_request", "only by actions");
    for change in ["valor = 0", "status = 'odd'", "is_deleted = TRUE"] {
        assert!(app.database.run(&format!("UPDATE records_cobrancas SET {change}")).await.is_err(), "{change}");
    }
    tenant.add("configs", json!({})).await;
    tenant.post(&at("configs"), json!({})).await.refused(409, "conflict", "one record");
}

#[tokio::test]
async fn references_and_unique_values_hold_within_one_tenant_and_under_a_race() {
    let (app, tenant) = start(TestApp::builder()).await;
    let (other, kind) =
        (with_packs(&app).await, tenant.add("equipment_types", json!({"name": "Radio", "category": "OTHER"})).await);
    let item = json!({"equipment_type_id": id_of(&kind), "asset_tag": "R-1"});
    let foreign = other.post(&at("equipments"), item.clone()).await;
    foreign.refused(400, "invalid_request", "equipment_type_id");
    assert_eq!(
        foreign.body,
        other.post(&at("equipments"), with(item.clone(), json!({"equipment_type_id": "x"}))).await.body
    );
    other.get(&at(&kind)).await.refused(404, "not_found", "record");
    other.delete(&at(&kind)).await.refused(404, "not_found", "record");

    let racers = join_all((0..6).map(async |_| tenant.post(&at("equipments"), item.clone()).await)).await;
    let (won, lost): (Vec<_>, Vec<_>) = racers.iter().partition(|reply| reply.status == 200);
    assert_eq!(won.len(), 1);
    lost.iter().for_each(|reply| reply.refused(409, "conflict", "asset_tag"));

    let first = format!("equipments/{}", won[0].id());
    tenant.delete(&at(&kind)).await.refused(409, "conflict", "equipments");
    tenant.delete(&at(&first)).await.ok();
    let second = tenant.add("equipments", item).await;
    tenant.act(&first, "restore").await.refused(409, "conflict", "asset_tag");
    for path in [&second, &kind] {
        tenant.delete(&at(path)).await.ok();
    }
    tenant.act(&first, "restore").await.refused(409, "conflict", "equipment_type_id");
}

#[tokio::test]
async fn lists_filter_sort_page_count_and_sum_exactly() {
    let (_app, tenant) = start(TestApp::builder()).await;
    let rows = [
        ("A", "0.10", json!(0.5)),
        ("B", "999999999999.99", json!(null)),
        ("C", "0.20", json!(0.5)),
        ("D", "9.00", json!(0.9)),
        ("E'; --", "10.00", json!(null)),
    ];
    for (number, (invoice, amount, confidence)) in (1..).zip(rows) {
        let path = tenant
            .add(
                "cobrancas",
                with(charge(invoice, amount, &format!("2026-03-0{number}")), json!({"confidence": confidence})),
            )
            .await;
        if invoice == "D" {
            tenant.act(&path, "mark_paid").await.ok();
        }
    }
    let walk = async |query: &str| {
        let (mut found, mut after) = (String::new(), String::new());
        while let Some(row) = tenant.records(&format!("cobrancas?limit=1&{query}{after}")).await.pop() {
            found += &row["fatura_ref"].as_str().unwrap()[..1];
            after = format!("&after={}", row["id"].as_str().unwrap());
        }
        found
    };
    let expected = [
        ("sort=valor", "ACDEB"),
        ("sort=-valor", "BEDCA"),
        ("sort=confidence", "ACDBE"),
        ("sort=-confidence", "DCAEB"),
        ("order=desc", "EDCBA"),
        ("valor__gt=0.2&vencimento__lte=2026-03-04", "BD"),
        ("status__in=paid,cancelled", "D"),
        ("confidence__ne=0.5", "BDE"),
        ("confidence__null=true", "BE"),
        ("fatura_ref=E'%3B+--", "E"),
        (&format!("created_at={}", day(0)), "ABCDE"),
        ("q=padarias+c", "C"),
    ];
    for (query, order) in expected {
        assert_eq!(walk(query).await, order, "{query}");
    }
    let groups = json!([{"value": "paid", "count": 1, "sums": {"valor": "9.00"}}, {"value": "pending", "count": 4, "sums": {"valor": "1000000000010.29"}}]);
    assert_eq!(
        tenant.record("cobrancas/summary?sum=valor&group_by=status").await,
        json!({"count": 5, "sums": {"valor": "1000000000019.29"}, "groups": groups})
    );
    for query in
        ["colour=red", "sort=valor;drop", "valor__gt=abc", "sum=status", "sort=contato", "limit=0", "status=odd"]
    {
        tenant.get(&at(format_args!("cobrancas?{query}"))).await.refused(
            400,
            "invalid_request",
            query.split('=').next().unwrap(),
        );
    }
}

#[tokio::test]
async fn a_custom_field_is_checked_found_and_shown_to_tools_for_its_tenant_alone() {
    let (app, tenant) = start(TestApp::builder()).await;
    let field =
        json!({"entity": "clients", "field_key": "floor", "label": "Andar", "type": "number", "required": true});
    let id = tenant.post("/v1/custom-fields", field.clone()).await.id();
    tenant.post("/v1/custom-fields", field).await.refused(409, "conflict", "field_key");
    for custom in [json!({}), json!({"floor": "high"})] {
        tenant.post(&at("clients"), json!({"name": "A", "custom_fields": custom})).await.refused(
            400,
            "invalid_request",
            "custom_fields.floor",
        );
    }
    let path = tenant.add("clients", json!({"name": "A", "custom_fields": {"floor": 3}})).await;
    assert_eq!(
        [tenant.records("clients?custom__floor=3").await.len(), tenant.records("clients?custom__floor=4").await.len()],
        [1, 0]
    );
    assert!(
        tenant.body_of("/v1/tools").await.contains("Andar")
            && !with_packs(&app).await.body_of("/v1/tools").await.contains("Andar")
    );

    tenant.delete(&format!("/v1/custom-fields/{id}")).await.ok();
    assert_eq!(tenant.patch(&at(&path), json!({"name": "B"})).await.ok()["custom_fields"], json!({"floor": 3.0}));
    assert_eq!(
        tenant.patch(&at(&path), json!({"custom_fields": {"floor": null}})).await.ok()["custom_fields"],
        json!({})
    );
}

#[tokio::test]
async fn roles_installs_and_grants_each_bound_what_can_be_done() {
    let app = TestApp::start().await;
    let tenant = app.tenant().await;
    let viewer = tenant.add_user("viewer", "internal").await;
    tenant.get(&at("clients")).await.refused(404, "not_found", "not installed");
    viewer.post("/v1/plugins/equipment/install", json!({})).await.refused(403, "permission_denied", "plugin.manage");
    tenant.post("/v1/plugins/equipment/install", json!({"permissions": ["cobrancas.read"]})).await.refused(
        400,
        "invalid_request",
        "cobrancas.read",
    );
    let plugin = tenant.post("/v1/plugins/equipment/install", json!({"permissions": ["clients.read"]})).await.ok();
    assert_has(&plugin, json!({"version": 1, "trusted": true, "enabled": true, "permissions": ["clients.read"]}));

    tenant.add("clients", json!({"name": "A"})).await;
    viewer.post(&at("clients"), json!({"name": "B"})).await.refused(403, "permission_denied", "clients.write");
    let names = Vec::from_iter(tenant.list("/v1/tools").await.iter().map(|tool| tool["function"]["name"].clone()));
    assert_eq!(names, ["search", "clients_list", "clients_get"]);
    tenant.tool("operators_list", json!({})).await.refused(403, "permission_denied", "not granted");
    tenant.add_user("ai_agent", "internal").await.get(&at("operators")).await.refused(
        403,
        "permission_denied",
        "not granted",
    );

    tenant.post("/v1/plugins/equipment/uninstall", json!({})).await.ok();
    assert_eq!(tenant.list("/v1/tools").await.len(), 1);
    tenant.post("/v1/plugins/equipment/install", json!({})).await.ok();
    assert_eq!(viewer.records("clients").await.len(), 1);
    let paths = app.user("").get("/openapi.json").await.ok()["paths"].take();
    assert_eq!(paths["/v1/entities/pagamentos/{id}/pay"]["post"]["operationId"], "pagamentos_pay");
}

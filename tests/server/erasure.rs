use std::sync::Arc;

use reqwest::Method;
use tokio::sync::Semaphore;

use crate::support::day::{self, *};
use crate::support::people::*;
use crate::support::records::*;
use crate::support::*;

const MARKERS: [&str; 10] = [
    "Marisvalda",
    "Quixabeira",
    "mquixabeira",
    DIARY,
    "Teodomiro",
    "Xarapim",
    "98765",
    GUARDS_NOTE,
    CPF,
    "52998224725",
];

async fn erase(caller: &User, who: &str, body: Value) -> Reply {
    caller.post(&format!("{who}/erase"), body).await
}

fn removed(certificate: &Value) -> Vec<&str> {
    let stores = certificate["stores"].as_array().unwrap();
    assert!(
        certificate["status"] == "completed" && stores.iter().all(|store| store["remaining"] == 0),
        "{certificate}"
    );
    stores.iter().filter(|store| store["removed"] != 0).map(|store| text(&store["store"])).collect()
}

/// The markers that any route gives to the owner, or that are in an export of the whole tenant.
async fn markers_returned(app: &TestApp, day: &Day) -> Vec<&'static str> {
    let mut all = String::new();
    let reads = day::routes(app)
        .await
        .into_iter()
        .filter(|(method, path)| method == Method::GET && path.starts_with("/v1/") && !path.ends_with("stream"));
    let entities = day
        .tenant
        .list("/v1/entities")
        .await
        .into_iter()
        .map(|entity| at(format_args!("{}?deleted=include", text(&entity["id"]))));
    for path in Vec::from_iter(reads.map(|(_, path)| day.fill(&path, None)).chain(entities)) {
        all += &day.tenant.get(&path).await.body;
    }
    let export = day.tenant.export("/v1/tenant").await;
    MARKERS.into_iter().filter(|marker| all.contains(marker) || export.holds(marker)).collect()
}

#[tokio::test]
async fn after_a_days_use_no_marker_is_in_clear_and_after_two_erasures_no_route_returns_one() {
    let mut app =
        TestApp::builder().config(LOCAL_DELIVERIES).embeddings().env("RUST_LOG", "portaria=trace").start().await;
    let day = day::live(&app).await;
    let Day { tenant, person, tokens, guard, ids } = &day;
    let credentials = [&person.key, text(&tokens["access_token"]), text(&tokens["refresh_token"])];
    for marker in MARKERS.iter().chain(&SECRETS).chain(&credentials) {
        // Five digits turn up by chance in ids and times.
        assert!(*marker == "98765" || !app.leaks(marker).await, "{marker}");
    }
    assert!(app.leaks("NF-1").await && !app.leaks("98765-4321").await);
    assert!(markers_returned(&app, &day).await.len() >= MARKERS.len() - 1);
    let (usage, used) = (tenant.usage_events().await, tenant.get("/v1/usage").await.ok());
    let checkpoint = tenant.get("/v1/audit/verify").await.ok()["checkpoint"].clone();

    let of_user = erase(tenant, &person.path(), json!({})).await.ok();
    let of_guard = erase(tenant, &at(guard), json!({})).await.ok();

    let stores = "conversations messages message_files sessions responses sent_prompts idempotent_requests messages_of_others records approvals deliveries vector_stores exports audit_logs";
    assert_eq!(removed(&of_user).join(" "), stores);
    assert_eq!(
        removed(&of_guard).join(" "),
        "messages_of_others records attachments approvals responses vector_store_files legal_holds"
    );
    for certificate in [&of_user, &of_guard] {
        assert_eq!(certificate["still_mentioned_in"], json!([{"type": "document", "id": ids["documents"]}]));
    }
    tenant.delete(&format!("/v1/documents/{}", ids["documents"])).await.ok();
    assert_eq!(markers_returned(&app, &day).await, [""; 0]);

    person.get("/v1/me").await.refused(401, "invalid_api_key", "revoked");
    assert_eq!(
        [
            app.session(tokens).get("/v1/me").await.status,
            app.refresh(tokens).await.status,
            app.log_in(EMAIL, json!({})).await.status
        ],
        [401; 3]
    );
    tenant.patch(&person.path(), json!({"status": "active"})).await.refused(409, "conflict", "erased");
    assert_eq!((tenant.usage_events().await, tenant.get("/v1/usage").await.ok()), (usage, used));
    assert_has(
        &tenant.record(guard).await,
        json!({"full_name": "[ERASED]", "cpf": null, "notes": null, "role": "guard"}),
    );
    let kept = "wombatesco: [ERASED] ([ERASED]) met [ERASED], of CPF [ERASED] and phone ([ERASED]";
    assert_eq!(tenant.messages(&ids["conversations"]).await[0]["content"], kept);
    let verdict = tenant.get(&format!("/v1/audit/verify?checkpoint={}", text(&checkpoint))).await.ok();
    assert!(verdict["ok"] == true && verdict["rows_erased_from"].as_u64() > Some(5), "{verdict}");
    assert_eq!(
        column(&tenant.list("/v1/audit?action=erasure.complete").await, "sha256"),
        json!([of_user["sha256"], of_guard["sha256"]])
    );
    assert_eq!(erase(tenant, &person.path(), json!({})).await.ok(), of_user);
    app.stop();
    assert_eq!(app.database.count("erasures WHERE sealed_values IS NOT NULL").await, 0);
}

#[tokio::test]
async fn a_namesake_and_a_business_field_are_reported_and_not_changed() {
    let (_app, tenant) = start(TestApp::builder()).await;
    let (gone, namesake) =
        (tenant.add("operators", operator("Ana Lima")).await, tenant.add("operators", operator("Ana Lima")).await);
    let owed =
        tenant.add("cobrancas", with(charge("NF-1", "10", "2026-01-01"), json!({"cliente_ref": "ANA LIMA"}))).await;
    let client = tenant
        .add("clients", json!({"name": "Sol", "contact_name": "Bia Zumbrano", "address": {"city": "Recife"}}))
        .await;

    let certificate = erase(&tenant, &at(&gone), json!({})).await.ok();
    erase(&tenant, &at(&client), json!({})).await.ok();

    let mut reported = Vec::from_iter(
        certificate["still_mentioned_in"]
            .as_array()
            .unwrap()
            .iter()
            .map(|place| format!("{}/{}", text(&place["type"]), text(&place["id"]))),
    );
    reported.sort();
    assert_eq!(reported, [owed.clone(), namesake.clone()]);
    assert_eq!(tenant.record(&namesake).await["full_name"], "Ana Lima");
    let client = tenant.record(&client).await;
    assert_eq!(
        (&client["name"], &client["contact_name"], &client["address"]["city"]),
        (&json!("Sol"), &Value::Null, &json!("Recife"))
    );
    let kind = tenant.add("equipment_types", json!({"name": "Vest", "category": "EPI"})).await;
    erase(&tenant, &at(kind), json!({})).await.refused(400, "invalid_request", "no personal field");
}

#[tokio::test]
async fn a_school_confirms_a_member_asks_a_hold_forbids_and_the_last_owner_stays() {
    let app = TestApp::start().await;
    let (school, business) = (app.tenant_of_type("school").await, app.tenant().await);
    let (pupil, admin) = (school.add_user("viewer", "public").await, school.add_user("admin", "confidential").await);
    let asked = erase(&pupil, &pupil.path(), json!({})).await.waiting();
    let path = format!("/v1/erasures/{}", text(&asked["id"]));
    assert_eq!(erase(&admin, &pupil.path(), json!({})).await.waiting(), asked);
    erase(&pupil, &pupil.path(), json!({"confirm": true})).await.refused(403, "permission_denied", "privacy.manage");
    let hold = admin.post("/v1/legal-holds", json!({"user_id": pupil.id, "reason": "A claim"})).await.id();
    admin.post(&format!("{path}/confirm"), json!({})).await.refused(409, "legal_hold", "released");
    pupil.get("/v1/me").await.ok();
    admin.delete(&format!("/v1/legal-holds/{hold}")).await.ok();
    assert_has(
        &admin.post(&format!("{path}/confirm"), json!({})).await.ok(),
        json!({"status": "completed", "requested_by": pupil.id, "confirmed_by": admin.id}),
    );
    erase(&admin, &school.path(), json!({"confirm": true})).await.refused(403, "permission_denied", "owner");
    erase(&school, &school.path(), json!({"confirm": true})).await.refused(409, "conflict", "last owner");

    let member = business.add_user("viewer", "public").await;
    let path = format!("/v1/erasures/{}", text(&erase(&member, &member.path(), json!({})).await.waiting()["id"]));
    member.post(&format!("{path}/reject"), json!({})).await.ok();
    business.post(&format!("{path}/confirm"), json!({})).await.refused(409, "conflict", "does not wait");

    let consumer = app.tenant_of_type("consumer").await;
    consumer.note("public", "Mine.").await;
    consumer.ask("gpt-4o", "hi").await.ok();
    assert!(removed(&erase(&consumer, &consumer.path(), json!({})).await.ok()).contains(&"documents"));
    let path = format!("/admin/tenants/{}", consumer.id);
    assert_has(&app.root().get(&path).await.ok(), json!({"status": "suspended", "name": "[ERASED]"}));
    assert_eq!(app.root().list(&format!("{path}/usage/report")).await[0]["output_tokens"], 7);
}

#[tokio::test]
async fn an_erasure_that_a_crash_cuts_short_is_finished_by_the_next_start() {
    let gate = Arc::new(Semaphore::new(1));
    let (mut app, tenant) = TestApp::with_tenant(provider::greedy(Arc::clone(&gate))).await;
    let person = app.member(&tenant, EMAIL, NAME).await;
    person.say(&person.conversation(json!({})).await, DIARY).await.ok();
    // A call in flight holds it between shutting the person out and sweeping.
    let _closed = gate.acquire().await;
    let call = tokio::spawn(person.start_chat(&chat("gpt-4o", DIARY)).send());
    eventually("the call is made", async || (app.provider.requests().len() == 2).then_some(())).await;
    let erasing = tokio::spawn(tenant.request(Method::POST, &format!("{}/erase", person.path())).send());
    eventually("it starts", async || tenant.list("/v1/erasures?status=running").await.pop()).await;

    app.kill();
    drop((call.await, erasing.await));
    assert_eq!(app.database.count("messages").await, 2);
    app.launch().await;

    let certificate = eventually("it ends", async || tenant.list("/v1/erasures?status=completed").await.pop()).await;
    assert_eq!(removed(&certificate), ["conversations", "messages", "audit_logs"]);
    assert!(!tenant.body_of("/v1/audit").await.contains(DIARY));
    assert_eq!(
        (tenant.usage_events().await.len(), &tenant.get("/v1/audit/verify").await.ok()["ok"]),
        (2, &json!(true))
    );
}

#[tokio::test]
async fn deleting_a_tenant_leaves_no_row_file_or_key_and_spares_the_others() {
    let mut app = TestApp::builder().config(LOCAL_DELIVERIES).start().await;
    let (Day { tenant, .. }, other) = (day::live(&app).await, app.tenant().await);
    other.note("public", "The rota is ours.").await;
    let confirm = |id: &str| Reply::of(tenant.request(Method::DELETE, "/v1/tenant").json(&json!({"confirm": id})));
    confirm(&other.id).await.refused(400, "invalid_request", "confirm");
    let hold = tenant.post("/v1/legal-holds", json!({"reason": "A claim"})).await.id();
    confirm(&tenant.id).await.refused(409, "legal_hold", "released");
    tenant.delete(&format!("/v1/legal-holds/{hold}")).await.ok();
    let calls = tenant.usage_events().await.len();

    let deletion = confirm(&tenant.id).await.ok();

    assert_eq!(
        (&deletion["status"], &deletion["accounts"]["managed_usage"][0]["requests"]),
        (&json!("completed"), &json!(calls))
    );
    assert_eq!(app.root().list("/admin/deleted-tenants").await, [deletion]);
    tenant.get("/v1/me").await.refused(401, "invalid_api_key", "not valid");
    app.root().get(&format!("/admin/tenants/{}", tenant.id)).await.refused(404, "not_found", "tenant");
    let tables = app.database.tables_with("tenant_id").await;
    assert!(tables.len() > 40);
    for table in tables {
        assert_eq!(app.database.count(&format!("{table} WHERE tenant_id = '{}'", tenant.id)).await, 0, "{table}");
    }
    let files = app.stored_files().await;
    assert!(!files.is_empty() && files.iter().all(|name| name.contains(&other.id)), "{files:?}");
    // The default tenant's key, and the other's.
    assert_eq!(app.database.count("tenants WHERE wrapped_key IS NOT NULL").await, 2);
    assert!(!app.leaks("NF-1").await);
    app.stop();
    app.run(&["audit", "verify"]).await.unwrap();
    app.launch().await;
    assert_eq!(other.search("rota").await.len(), 1);
}

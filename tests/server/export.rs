use reqwest::Method;

use crate::support::day::{self, *};
use crate::support::people::*;
use crate::support::records::*;
use crate::support::*;

#[tokio::test]
async fn an_export_holds_its_subjects_data_with_amounts_only_for_those_who_may_see_them() {
    let app = TestApp::builder().config(LOCAL_DELIVERIES).start().await;
    let Day { tenant, person, guard, ids, .. } = day::live(&app).await;
    let costs = |zip: &Zip| {
        let rows = csv::Reader::from_reader(&zip.0["usage.csv"][..]).into_records();
        Vec::from_iter(rows.map(|row| row.unwrap().iter().next_back().unwrap().to_owned()))
    };

    let own = person.export(&person.path()).await;
    assert_has(
        &own.manifest(),
        json!({"format": 1, "subject_type": "user", "subject_id": person.id, "amounts_masked_in": ["usage.csv"]}),
    );
    assert_eq!(column(&own.lines("users.jsonl"), "email"), json!([EMAIL]));
    assert_eq!(
        (own.lines("messages.jsonl").len(), own.lines("responses.jsonl").len(), own.lines("sessions.jsonl").len()),
        (4, 1, 1)
    );
    assert!(own.lines("messages.jsonl")[2].to_string().len() > 25_000 && own.text("audit.jsonl").contains(DIARY));
    assert_eq!((costs(&own), own.lines("records/cobrancas.jsonl").len()), (vec!["[AMOUNT]".to_owned(); 4], 1));
    assert!(!own.holds("wombatesco") && !own.holds("owner@") && !own.holds("argon2"));
    let shown = costs(&tenant.export(&person.path()).await);
    assert!(shown.len() == 4 && shown.iter().all(|cost| cost.parse::<f64>().unwrap() > 0.0), "{shown:?}");
    person.post(&format!("{}/export", tenant.path()), json!({})).await.refused(
        403,
        "permission_denied",
        "privacy.manage",
    );

    let of_guard = tenant.export(&at(&guard)).await;
    assert_eq!(of_guard.lines("records/operators.jsonl")[0]["notes"], GUARDS_NOTE);
    assert!(
        ["terms", "assignments", "equipments"]
            .iter()
            .all(|name| of_guard.lines(&format!("records/{name}.jsonl")).len() == 1)
    );
    assert!(of_guard.0[&format!("attachments/{}", ids["attachments"])].starts_with(b"%PDF") && !of_guard.holds("NF-1"));

    let whole = tenant.export("/v1/tenant").await;
    assert!(
        ["ornitorrinco", "wombatesco", DIARY, "1234.50"].iter().all(|text| whole.holds(text))
            && !whole.holds(SECRETS[0])
    );
    assert_eq!(costs(&whole).len(), tenant.usage_events().await.len());

    tenant.post("/v1/roles", json!({"name": "dpo", "permissions": ["privacy.manage"]})).await.ok();
    let (officer, junior) = (tenant.add_user("dpo", "confidential").await, tenant.add_user("dpo", "public").await);
    let talk = person.conversation(json!({})).await;
    person.say(&talk, "NF-1 is for R$ 1.234,50").await.ok();
    let limited = officer.export("/v1/tenant").await;
    assert_eq!(limited.lines("records/cobrancas.jsonl")[0]["valor"], "[AMOUNT]");
    assert_eq!(limited.manifest()["conversations_withheld_of"], json!([tenant.id_of_owner()]));
    assert!(
        limited.holds(DIARY)
            && !["1234.5", "1.234,50", "wombatesco", "ornitorrinco"].iter().any(|text| limited.holds(text))
    );
    for (caller, of) in [(&junior, "/v1/tenant".into()), (&junior, person.path()), (&officer, tenant.path())] {
        assert_eq!(caller.post(&format!("{of}/export"), json!({})).await.status, 403, "{of}");
    }
}

#[tokio::test]
async fn a_large_export_is_kept_in_parts_for_its_maker_and_is_gone_after_seven_days() {
    let (mut app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    tenant.post("/v1/plugins/finance/install", json!({})).await.ok();
    let mut noise = vec![0; 5 << 20];
    fastrand::Rng::with_seed(1).fill(&mut noise);
    let file = tenant.send_file("/v1/attachments", "a.pdf", &noise, &[("type", "boletos")]).await.id();
    let admin = tenant.add_user("admin", "confidential").await;

    let path =
        format!("/v1/exports/{}", text(&admin.post("/v1/tenant/export", json!({"wait": false})).await.waiting()["id"]));
    eventually("it is built", async || (admin.get(&path).await.ok()["status"] == "ready").then_some(())).await;

    let (content, parts) = (format!("{path}/content"), async |app: &TestApp| {
        app.stored_files().await.iter().filter(|name| name.contains("/exports/")).count()
    });
    assert!(admin.unzip(Method::GET, &content).await.0[&format!("attachments/{file}")] == noise);
    assert_eq!(parts(&app).await, 2);
    tenant.get(&content).await.refused(404, "not_found", "export");
    tenant.patch(&admin.path(), json!({"access_level": "public"})).await.ok();
    admin.get(&content).await.refused(403, "permission_denied", "other rights");
    app.move_clock(7.1).await;
    admin.get(&path).await.refused(404, "not_found", "export");
    tenant.post("/v1/retention/run", json!({})).await.ok();
    assert_eq!(parts(&app).await, 0);
}

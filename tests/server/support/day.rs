//! A day's use of everything, with values that can be looked for afterwards.

use std::collections::BTreeMap;

use reqwest::Method;

use super::people::*;
use super::records::*;
use super::*;

pub const NAME: &str = "Marisvalda Quixabeira";
pub const EMAIL: &str = "mquixabeira@farol.example";
/// Only in what the user wrote, and nothing that masking would find.
pub const DIARY: &str = "zibelina";
pub const GUARD: &str = "Teodomiro Vaz Xarapim";
pub const GUARDS_PHONE: &str = "(11) 98765-4321";
pub const GUARDS_NOTE: &str = "alergico a jabuticaba";
pub const SECRETS: [&str; 4] = ["sk-own-Zq81vK3xP0bbYy", "wombatesco", "ornitorrinco", PASSWORD];

pub const KEEP_PROMPT: &str = "x-portaria-keep-prompt";

pub struct Day {
    pub tenant: Tenant,
    pub person: User,
    pub tokens: Value,
    /// `operators/ID`
    pub guard: String,
    /// By the name of their collection in a path.
    pub ids: BTreeMap<&'static str, String>,
}

pub async fn live(app: &TestApp) -> Day {
    let (tenant, mut ids) = (with_packs(app).await, BTreeMap::new());
    let person = app.member(&tenant, EMAIL, NAME).await;
    let tokens = app.log_in(EMAIL, json!({"tenant_id": tenant.id})).await.ok();
    let session = app.session(&tokens);
    ids.extend([
        ("tenants", tenant.id.clone()),
        ("users", text(&person.id).into()),
        ("sessions", text(&tokens["session_id"]).into()),
    ]);
    let both = format!("{NAME} ({EMAIL}) met {GUARD}, of CPF {CPF} and phone {GUARDS_PHONE}");

    let document = tenant
        .upload("rota.txt", format!("The ornitorrinco rota. {both}."), &[("access_level", "internal")])
        .await
        .id();
    let store = tenant.post("/v1/vector_stores", json!({"name": format!("For {NAME}")})).await.id();
    let batch = json!({"file_ids": [document], "attributes": {"by": GUARD}});
    ids.insert("file_batches", tenant.post(&format!("/v1/vector_stores/{store}/file_batches"), batch).await.id());
    ids.extend([("documents", document.clone()), ("files", document), ("vector_stores", store)]);

    let diary = format!("my {DIARY} is ill");
    let own = session.conversation(json!({"title": DIARY})).await;
    session.say(&own, &diary).await.ok();
    session.say(&own, &format!("{} {diary}", "long ".repeat(5000))).await.ok();
    session.search(&format!("rota {DIARY}")).await;
    let again = person.start_chat(&chat("gpt-4o", &diary)).header("idempotency-key", "own").header(KEEP_PROMPT, "true");
    Reply::of(again).await.ok();
    person.post("/v1/responses", json!({"model": "gpt-4o", "input": diary})).await.ok();
    person.export(&person.path()).await;

    let theirs = tenant.conversation(json!({"metadata": {"about": NAME}})).await;
    ids.insert("requests", tenant.say(&theirs, &format!("wombatesco: {both}")).await.request_id().into());
    tenant.say(&theirs, &format!("{} {both}", "long ".repeat(5000))).await.ok();
    ids.insert("conversations", theirs);
    ids.insert("responses", tenant.post("/v1/responses", json!({"model": "gpt-4o", "input": both})).await.id());
    let streamed =
        tenant.start_chat(&with(chat("gpt-4o", &both), json!({"stream": true}))).header("idempotency-key", "theirs");
    assert!(Reply::of(streamed).await.is_done());

    let details = json!({"cpf": CPF, "contact_phone": GUARDS_PHONE, "notes": GUARDS_NOTE});
    let guard = tenant.add("operators", with(operator(GUARD), details)).await;
    let kind = tenant.add("equipment_types", json!({"name": "Vest", "category": "EPI"})).await;
    let vest =
        tenant.add("equipments", json!({"equipment_type_id": id_of(&kind), "asset_tag": "V-1", "notes": both})).await;
    let checkout = json!({"equipment_id": id_of(&vest), "type": "checkout", "operator_id": id_of(&guard)});
    let handover = tenant.add("assignments", checkout).await;
    let term = json!({"operator_id": id_of(&guard), "assignment_ids": [id_of(&handover)], "signed_by": "T. Xarapim", "signature_method": "tablet"});
    tenant.add("terms", term).await;
    ids.insert("attachments", text(&tenant.list("/v1/attachments").await[0]["id"]).into());
    let proposed = tenant.tool("operators_update", json!({"id": id_of(&guard), "notes": "x"})).await.ok();
    ids.insert("approvals", text(&proposed["approval_id"]).into());
    tenant.tool("equipments_update", json!({"id": id_of(&vest), "notes": format!("{both}!")})).await.ok();
    ids.insert("operators", id_of(&guard).into());

    let smtp = json!({"host": "127.0.0.1", "port": smtp::Mailbox::open().await.port, "security": "none", "from": "contas@farol.example"});
    let mail = tenant.post("/v1/integrations", json!({"type": "email", "smtp": smtp})).await.id();
    let owed = tenant.add("cobrancas", with(charge("NF-1", "1234.50", &day(-3)), json!({"contato": EMAIL}))).await;
    tenant.put("/v1/settings/approvals", json!({"allow_self_approval": true})).await.ok();
    let reminder =
        tenant.post(&at(format_args!("{owed}/collect")), json!({"message": format!("Dear {NAME}")})).await.waiting();
    tenant.approve(&reminder).await.ok();
    ids.insert("integrations", mail);

    let made = [
        ("keys", json!({"user_id": person.id})),
        ("roles", json!({"name": "reader", "permissions": ["document.read"]})),
        ("provider-keys", json!({"provider": "anthropic", "api_key": SECRETS[0]})),
        ("custom-fields", json!({"entity": "operators", "field_key": "shift", "label": "Shift", "type": "string"})),
        ("legal-holds", json!({"reason": format!("A claim by {GUARD}")})),
    ];
    for (name, body) in made {
        ids.insert(name, tenant.post(&format!("/v1/{name}"), body).await.id());
    }
    tenant.delete(&format!("/v1/legal-holds/{}", ids["legal-holds"])).await.ok();
    let leaver = tenant.add_user("viewer", "public").await;
    ids.insert(
        "erasures",
        text(&leaver.post(&format!("{}/erase", leaver.path()), json!({})).await.waiting()["id"]).into(),
    );
    tenant.unzip(Method::POST, "/v1/tenant/export").await;
    let invoice = app.root().post(&format!("/admin/tenants/{}/invoices", tenant.id), json!({"month": "2026-01"})).await;
    ids.insert("invoices", invoice.id());
    for name in ["audit", "events", "usage/events", "deliveries", "exports"] {
        ids.insert(name, text(&tenant.list(&format!("/v1/{name}")).await[0]["id"]).into());
    }
    Day { tenant, person, tokens, guard, ids }
}

/// Every method and path of the router, as `/openapi.json` has them. The paths of single entities are left out,
/// since `{entity}` stands for them.
pub async fn routes(app: &TestApp) -> Vec<(Method, String)> {
    let document = app.stranger().get("/openapi.json").await.ok();
    let paths = document["paths"].as_object().unwrap().iter();
    let own = paths.filter(|(path, _)| path.strip_prefix("/v1/entities/").is_none_or(|rest| rest.starts_with('{')));
    own.flat_map(|(path, item)| {
        item.as_object().unwrap().keys().map(move |method| (method.to_uppercase().parse().unwrap(), path.clone()))
    })
    .collect()
}

impl Day {
    /// The path with this day's ids in it, or with `other` in the place of each.
    pub fn fill(&self, path: &str, other: Option<&str>) -> String {
        let mut filled = Vec::<&str>::new();
        for part in path.split('/') {
            let collection = match filled[..] {
                [.., "usage", "events"] => "usage/events",
                [.., last] => last,
                [] => "",
            };
            filled.push(match part {
                "{entity}" => "operators",
                "{action}" => "restore",
                "{path}" => "index.html",
                "{name}" => BTreeMap::from([("plugins", "finance"), ("tools", "operators_list"), ("models", "gpt-4o")])
                    [collection],
                _ if part.starts_with('{') => {
                    other.unwrap_or_else(|| self.ids.get(collection).unwrap_or_else(|| panic!("no id for {path}")))
                }
                _ => part,
            });
        }
        filled.join("/")
    }
}

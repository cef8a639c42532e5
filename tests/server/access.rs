use futures_util::future::join_all;
use reqwest::Method;

use crate::support::people::text;
use crate::support::*;

#[tokio::test]
async fn each_role_reaches_only_what_it_may() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let expected = [
        ("owner", "read search chat upload delete users usage audit provider-keys"),
        ("admin", "read search chat upload delete users usage audit"),
        ("manager", "read search chat usage"),
        ("supervisor", "read search chat"),
        ("operator", "read search chat"),
        ("editor", "read search chat upload"),
        ("viewer", "read search chat"),
        ("ai_agent", "read search"),
    ];
    for (role, allowed) in expected {
        let (user, document) =
            (tenant.add_user(role, "internal").await, tenant.note("public", "The gate opens at seven.").await);
        let attempts = [
            ("read", user.get(&format!("/v1/documents/{document}/text")).await),
            ("search", user.post("/v1/search", json!({"query": "gate"})).await),
            ("chat", user.ask("gpt-4o", "hello").await),
            ("upload", user.upload("a.txt", "Some text.", &[]).await),
            ("delete", user.delete(&format!("/v1/documents/{document}")).await),
            ("users", user.get("/v1/users").await),
            ("usage", user.get("/v1/usage").await),
            ("audit", user.get("/v1/audit").await),
            ("provider-keys", user.get("/v1/provider-keys").await),
        ];
        let (passed, stopped): (Vec<_>, Vec<_>) = attempts.iter().partition(|(_, reply)| reply.status == 200);
        assert_eq!(passed.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(" "), allowed, "{role}");
        stopped.iter().for_each(|(_, reply)| reply.refused(403, "permission_denied", "needs the permission"));
    }
}

#[tokio::test]
async fn a_key_is_shown_once_stored_hashed_and_stops_when_revoked() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let issued = tenant.post("/v1/keys", json!({"user_id": tenant.id_of_owner(), "name": "laptop"})).await;
    let (user, path) = (app.user(issued.ok()["key"].as_str().unwrap()), format!("/v1/keys/{}", issued.id()));
    assert_eq!(user.get("/v1/me").await.ok()["role"], "owner");
    assert_eq!(tenant.get(&path).await.ok()["name"], "laptop");
    assert!(!tenant.body_of("/v1/keys").await.contains(&user.key) && !app.leaks(&user.key).await);

    tenant.delete(&path).await.ok();

    user.get("/v1/me").await.refused(401, "invalid_api_key", "revoked");
}

#[tokio::test]
async fn a_cached_key_stops_when_it_expires() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let new_key = |seconds| {
        tenant.post("/v1/keys", json!({"user_id": tenant.id_of_owner(), "expires_at": chrono::Utc::now() + chrono::Duration::seconds(seconds)}))
    };
    new_key(-1).await.refused(400, "invalid_request", "expires_at");
    let (lasting, brief) = (new_key(3600).await.ok(), new_key(3).await.ok());

    let brief = app.user(brief["key"].as_str().unwrap());
    let refusal =
        eventually("the key expires", async || Some(brief.get("/v1/me").await).filter(|reply| reply.status != 200))
            .await;

    refusal.refused(401, "invalid_api_key", "expired");
    app.user(lasting["key"].as_str().unwrap()).get("/v1/me").await.ok();
}

#[tokio::test]
async fn the_root_key_and_tenant_keys_do_not_cross() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    app.root().get("/v1/documents").await.refused(401, "invalid_api_key", "/admin only");
    tenant.get("/admin/tenants").await.refused(401, "invalid_api_key", "root key");
    app.user("ptr_wrong").get("/v1/models").await.refused(401, "invalid_api_key", "not valid");
    app.stranger().get("/v1/models").await.refused(401, "invalid_api_key", "Authorization: Bearer");
    assert_eq!(column(&app.root().list("/admin/tenants").await, "name"), json!(["default", "Farol"]));
}

#[tokio::test]
async fn a_change_to_a_user_or_tenant_holds_for_the_next_request() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    tenant.note("restricted", "The merger closes in March.").await;
    let user = tenant.add_user("viewer", "restricted").await;
    assert_eq!(user.search("merger").await.len(), 1);

    tenant.patch(&user.path(), json!({"access_level": "internal"})).await.ok();
    assert!(user.search("merger").await.is_empty());

    tenant.patch(&user.path(), json!({"status": "inactive"})).await.ok();
    user.get("/v1/me").await.refused(401, "invalid_api_key", "inactive");

    app.root().patch(&format!("/admin/tenants/{}", tenant.id), json!({"status": "suspended"})).await.ok();
    tenant.get("/v1/me").await.refused(403, "tenant_suspended", "suspended");
}

#[tokio::test]
async fn nobody_grants_or_takes_over_what_they_do_not_hold() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let admin = tenant.add_user("admin", "internal").await;
    let cleared = tenant.add_user("viewer", "confidential").await;
    let new_user =
        |fields| admin.post("/v1/users", with(json!({"email": "new@farol.example", "role": "viewer"}), fields));
    let owner_key = tenant.list("/v1/keys").await[0]["id"].as_str().unwrap().to_owned();

    let attempts = [
        (new_user(json!({"role": "owner"})).await, "owner role"),
        (new_user(json!({"access_level": "restricted"})).await, "restricted"),
        (new_user(json!({"permissions": ["provider_key.manage"]})).await, "provider_key.manage"),
        (admin.patch(&admin.path(), json!({"access_level": "confidential"})).await, "confidential"),
        (admin.patch(&tenant.path(), json!({"role": "viewer"})).await, "owner role"),
        (admin.post("/v1/keys", json!({"user_id": cleared.id})).await, "confidential"),
        (
            admin.post("/v1/roles", json!({"name": "keys", "permissions": ["provider_key.manage"]})).await,
            "provider_key.manage",
        ),
        (admin.delete(&format!("/v1/keys/{owner_key}")).await, "owner role"),
        (admin.upload("a.txt", "Text.", &[("access_level", "confidential")]).await, "could not read"),
    ];

    attempts.iter().for_each(|(reply, cause)| reply.refused(403, "permission_denied", cause));
    assert_eq!(new_user(json!({"permissions": ["usage.view"]})).await.ok()["permissions"], json!(["usage.view"]));
    tenant.patch(&tenant.path(), json!({"role": "admin"})).await.refused(409, "conflict", "one active owner");
}

#[tokio::test]
async fn a_role_can_be_limited_to_categories() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let pay = tenant.upload("pay.txt", "Salaries are paid monthly.", &[("category", "rh")]).await.id();
    let rent = tenant.upload("rent.txt", "Rent is paid monthly.", &[("category", "finanças")]).await.id();
    tenant.note("public", "Parking is paid monthly.").await;
    let role =
        json!({"name": "people", "permissions": ["document.read", "rag.query", "user.manage"], "categories": ["rh"]});
    let role = tenant.post("/v1/roles", role).await.id();
    let user = tenant.add_user("people", "confidential").await;

    assert_eq!(column(&user.search("paid monthly").await, "document_id"), json!([pay]));
    assert_eq!(column(&user.list("/v1/documents").await, "id"), json!([pay]));
    user.get(&format!("/v1/documents/{rent}")).await.refused(404, "not_found", "document");
    user.post("/v1/roles", json!({"name": "all", "permissions": ["rag.query"]})).await.refused(
        403,
        "permission_denied",
        "every category",
    );
    tenant.delete(&format!("/v1/roles/{role}")).await.refused(409, "conflict", "still hold");
}

#[tokio::test]
async fn the_limit_on_a_tenants_roles_holds_under_a_race() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let nearly_full = format!(
        "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < 490)
        INSERT INTO roles (tenant_id, id, name, permissions, created_at) SELECT '{}', 'old-' || n, 'old-' || n, '[]', 1 FROM numbers",
        tenant.id
    );
    app.database.run(&nearly_full).await.unwrap();
    let add = |number: u32| tenant.post("/v1/roles", json!({"name": format!("new-{number}"), "permissions": []}));

    let racers = join_all((0..30).map(add)).await;

    let (won, lost): (Vec<_>, Vec<_>) = racers.iter().partition(|reply| reply.status == 200);
    lost.iter().for_each(|reply| reply.refused(400, "invalid_request", "at most 500 roles"));
    assert_eq!((won.len(), app.database.count("roles").await), (10, 500));
}

#[tokio::test]
async fn an_email_address_is_unique_in_a_tenant_whatever_its_case() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let user = |email| json!({"email": email, "name": "Érica", "role": "viewer"});
    tenant.post("/v1/users", user("érica@farol.example")).await.ok();

    tenant.post("/v1/users", user("ÉRICA@Farol.example")).await.refused(409, "conflict", "e-mail");
    app.tenant().await.post("/v1/users", user("érica@farol.example")).await.ok();
    app.tenant_of_type("consumer")
        .await
        .post("/v1/users", user("a@farol.example"))
        .await
        .refused(409, "conflict", "one user");
}

#[tokio::test]
async fn another_tenants_id_answers_as_one_that_never_existed() {
    let (app, first) = TestApp::with_tenant(Provider::echo()).await;
    let second = app.tenant().await;
    let document = first.note("public", "The vault code is in the safe.").await;
    let request = first.ask("gpt-4o", "hello").await.request_id().to_owned();
    let first_id = async |path| first.list(path).await[0]["id"].as_str().unwrap().to_owned();
    first.post("/v1/provider-keys", json!({"provider": "openai", "api_key": "sk-own"})).await.ok();
    let role = first.post("/v1/roles", json!({"name": "own", "permissions": []})).await.id();
    let owned = [
        ("/v1/documents/{}", document.clone()),
        ("/v1/documents/{}/text", document.clone()),
        ("/v1/documents/{}/versions", document.clone()),
        ("/v1/users/{}", first_id("/v1/users").await),
        ("/v1/keys/{}", first_id("/v1/keys").await),
        ("/v1/provider-keys/{}", first_id("/v1/provider-keys").await),
        ("/v1/audit/{}", first_id("/v1/audit").await),
        ("/v1/roles/{}", role),
        ("/v1/requests/{}", request),
        ("/v1/usage/events/{}", first_id("/v1/usage/events").await),
    ];
    let attempts = async |route: &str, id: &str| {
        let path = route.replace("{}", id);
        let replies = [
            second.get(&path).await,
            second.delete(&path).await,
            second.patch(&path, json!({})).await,
            second.post("/v1/keys", json!({"user_id": id})).await,
            second.upload("a.txt", "Text.", &[("previous_version_id", id)]).await,
        ];
        replies.map(|reply| (reply.status, reply.body.replace(id, "")))
    };

    for (route, id) in owned {
        let foreign = attempts(route, &id).await;
        assert_eq!(foreign, attempts(route, &uuid::Uuid::now_v7().to_string()).await);
        assert!(foreign.iter().all(|(status, _)| matches!(status, 404 | 405)), "{foreign:?}");
        first.get(&route.replace("{}", &id)).await.ok();
    }
}

#[tokio::test]
async fn lists_are_paged_in_either_order() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let mut ids = vec![tenant.id_of_owner()];
    for _ in 0..3 {
        ids.push(tenant.add_user("viewer", "public").await.id);
    }
    let page = async |query: String| {
        let reply = tenant.get(&format!("/v1/users?{query}")).await;
        (column(&reply.data(), "id"), reply.ok()["has_more"] == true)
    };

    assert_eq!(page("limit=2".into()).await, (json!(ids[..2]), true));
    assert_eq!(page(format!("limit=2&after={}", ids[1].as_str().unwrap())).await, (json!(ids[2..]), false));
    assert_eq!(page("limit=1&order=desc".into()).await, (json!([ids[3]]), true));
    tenant.get("/v1/users?limit=1001").await.refused(400, "invalid_request", "limit");
}

#[tokio::test]
async fn a_key_can_carry_less_than_its_user_and_cannot_make_one_with_more() {
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let (open, _) =
        (tenant.note("public", "The fee is ten.").await, tenant.note("confidential", "The fee will double.").await);
    let key = |more| with(json!({"user_id": tenant.id_of_owner()}), more);
    let narrow =
        app.key_for(&tenant, key(json!({"permissions": ["rag.query", "user.manage"], "access_level": "public"}))).await;

    assert_eq!(column(&narrow.search("fee").await, "document_id"), json!([open]));
    narrow.get("/v1/audit").await.refused(403, "permission_denied", "audit.view");
    for (path, body) in [
        ("/v1/keys".into(), key(json!({}))),
        (format!("{}/invitation", tenant.path()), json!({})),
        (format!("{}/export", tenant.path()), json!({})),
    ] {
        assert_eq!(narrow.post(&path, body).await.status, 403, "{path}");
    }
    let expiring = app.key_for(&tenant, key(json!({"expires_at": "2099-01-01T00:00:00Z"}))).await;
    expiring.post("/v1/keys", key(json!({}))).await.refused(403, "permission_denied", "lasts");
    expiring.post(&format!("{}/invitation", tenant.path()), json!({})).await.refused(
        403,
        "permission_denied",
        "never expires",
    );
    let viewer = tenant.add_user("viewer", "public").await;
    for (more, cause) in
        [(json!({"permissions": ["audit.view"]}), "audit.view"), (json!({"access_level": "internal"}), "above")]
    {
        tenant.post("/v1/keys", with(json!({"user_id": viewer.id}), more)).await.refused(400, "invalid_request", cause);
    }
}

#[tokio::test]
async fn a_front_end_acts_for_each_named_user_with_their_level_and_usage_and_under_its_own_budget() {
    const ANA: &str = "ana@farol.example";
    let (app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let ana = app.member(&tenant, ANA, "Ana").await;
    let (admin, boss) = (tenant.add_user("admin", "restricted").await, tenant.add_user("manager", "restricted").await);
    tenant.note("restricted", "The fee will double.").await;
    let new = json!({"user_id": admin.id, "acts_for_users": true, "permissions": ["rag.query", "model.call"]});
    let key = tenant.post("/v1/keys", new).await.ok();
    let front_end = app.user(text(&key["key"]));
    let ask = async |header: &str, user: &str| {
        Reply::of(front_end.start_chat(&chat("gpt-4o+rag", "fee?")).header(header, user)).await
    };

    assert_eq!(ask("x-portaria-user", text(&boss.id)).await.citations().len(), 1);
    assert_eq!(ask("x-openwebui-user-email", "ANA@farol.example").await.citations().len(), 0);

    let events = tenant.usage_events().await;
    assert_eq!(
        (column(&events, "user_id"), column(&events, "key_id")),
        (json!([boss.id, ana.id]), json!([key["id"], key["id"]]))
    );
    front_end.ask("gpt-4o", "hi").await.refused(401, "unknown_user", "X-Portaria-User");
    front_end.get("/v1/models").await.ok();
    ask("x-portaria-user", "nobody@farol.example").await.refused(401, "unknown_user", "not in this tenant");
    ask("x-portaria-user", text(&app.tenant().await.id_of_owner())).await.refused(
        401,
        "unknown_user",
        "not in this tenant",
    );
    ask("x-portaria-user", "owner@farol.example").await.refused(403, "permission_denied", "owner");
    Reply::of(admin.start_chat(&chat("gpt-4o", "hi")).header("x-portaria-user", ANA)).await.refused(
        403,
        "permission_denied",
        "acts_for_users",
    );
    let as_boss = |path| Reply::of(front_end.request(Method::GET, path).header("x-portaria-user", text(&boss.id)));
    assert_eq!([as_boss("/v1/usage").await.status, as_boss("/v1/sessions").await.status], [403, 403]);

    // Each of the two calls took 18 tokens.
    tenant.put(&format!("/v1/keys/{}/limits", text(&key["id"])), json!({"limits": {"tokens_per_day": 36}})).await.ok();
    ask("x-portaria-user", text(&admin.id)).await.refused(429, "insufficient_quota", "used up");
    tenant.patch(&ana.path(), json!({"status": "inactive"})).await.ok();
    ask("x-portaria-user", ANA).await.refused(401, "invalid_api_key", "inactive");
}

#[tokio::test]
async fn a_role_is_changed_for_its_holders_at_once_and_never_beyond_the_one_who_changes_it() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let role = format!(
        "/v1/roles/{}",
        tenant.post("/v1/roles", json!({"name": "hr", "permissions": ["user.manage", "usage.view"]})).await.id()
    );
    let (low, high) = (tenant.add_user("hr", "public").await, tenant.add_user("hr", "restricted").await);
    high.patch(&role, json!({"permissions": ["user.manage", "audit.view"]})).await.refused(
        403,
        "permission_denied",
        "audit.view",
    );
    low.patch(&role, json!({"permissions": []})).await.refused(403, "permission_denied", "restricted");
    low.get("/v1/usage").await.ok();
    high.patch(&role, json!({"permissions": ["user.manage"]})).await.ok();
    low.get("/v1/usage").await.refused(403, "permission_denied", "usage.view");
}

#[tokio::test]
async fn a_body_that_is_held_back_does_not_outwait_a_dismissal() {
    let (_app, tenant) = TestApp::with_tenant(Provider::echo()).await;
    let admin = tenant.add_user("admin", "internal").await;
    let (pieces, mut arriving) = tokio::sync::mpsc::unbounded_channel::<Result<&str, std::io::Error>>();
    let body = reqwest::Body::wrap_stream(futures_util::stream::poll_fn(move |context| arriving.poll_recv(context)));
    let reply = tokio::spawn(Reply::of(admin.request(Method::PATCH, &admin.path()).body(body)));
    pieces.send(Ok(r#"{"role": "admin""#)).unwrap();
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;

    tenant.patch(&admin.path(), json!({"role": "viewer"})).await.ok();
    pieces.send(Ok("}")).unwrap();
    drop(pieces);

    assert_eq!(reply.await.unwrap().status, 403);
    assert_eq!(tenant.get(&admin.path()).await.ok()["role"], "viewer");
}

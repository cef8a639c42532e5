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
    assert!(!tenant.get("/v1/keys").await.body.contains(&user.key) && !app.leaks(&user.key).await);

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

//! Every route of the router, with no key, with each role, and with another tenant's ids.

use std::collections::BTreeMap;

use reqwest::Method;

use crate::support::day::{self, Day};
use crate::support::people::text;
use crate::support::records::LOCAL_DELIVERIES;
use crate::support::*;

/// Who may use each route: anyone, the root key, any user, or those with a permission. A route that is not here fails the test.
const WHO: &str = "
open: GET / /console/{path} /healthz /readyz /openapi.json /auth/options; POST /webhooks/stripe /auth/login /auth/refresh /auth/logout
open: POST /auth/password /auth/password/forgot /auth/sign-up /auth/sign-up/confirm
root: GET /metrics /admin/deleted-tenants /admin/deleted-tenants/{id}; GET POST /admin/tenants /admin/plans /admin/tenants/{id}/invoices
root: GET PATCH DELETE /admin/tenants/{id}; GET PATCH /admin/plans/{id} /admin/tenants/{id}/invoices/{invoice}
root: GET PUT /admin/tenants/{id}/entitlement /admin/tenants/{id}/billing-account; GET /admin/tenants/{id}/entitlements /admin/tenants/{id}/usage/report
user: GET /v1/me /v1/tenant /v1/models /v1/models/{name} /v1/requests/{id} /v1/events /v1/events/{id} /v1/events/stream /v1/tools /v1/entities
user: GET /v1/approvals /v1/approvals/{id} /v1/settings/approvals /v1/attachments /v1/attachments/{id} /v1/attachments/{id}/content
user: POST /mcp /v1/tools/{name} /v1/attachments; GET DELETE /v1/responses/{id} /v1/sessions/{id} /v1/exports/{id}; GET /v1/responses/{id}/input_items
user: GET /v1/exports /v1/exports/{id}/content /v1/erasures /v1/erasures/{id}; POST /v1/erasures/{id}/reject
user: GET /v1/plugins /v1/plugins/{name}; POST /v1/pii/detect /v1/pii/preview
user.manage: PUT /v1/me/email
person: GET /v1/sessions; PUT /v1/me/password; POST /v1/me/mfa /v1/me/mfa/confirm /v1/me/mfa/disable
model.call: POST /v1/chat/completions /v1/responses /v1/messages /v1/messages/count_tokens /v1/embeddings /v1/audio/transcriptions /v1/audio/speech
rag.query: POST /v1/search /v1/vector_stores/{id}/search
rag.query: GET POST /v1/conversations; GET PATCH POST DELETE /v1/conversations/{id}; GET /v1/conversations/{id}/messages
document.read: GET /v1/documents /v1/documents/{id} /v1/documents/{id}/text /v1/documents/{id}/versions /v1/files /v1/files/{id} /v1/files/{id}/content
document.read: GET /v1/vector_stores /v1/vector_stores/{id} /v1/vector_stores/{id}/files /v1/vector_stores/{id}/files/{file_id}
document.read: GET /v1/vector_stores/{id}/files/{file_id}/content /v1/vector_stores/{id}/file_batches/{batch_id} /v1/vector_stores/{id}/file_batches/{batch_id}/files
document.write: POST /v1/documents /v1/files /v1/documents/{id}/restore /v1/documents/{id}/renew /v1/documents/renew; PATCH /v1/documents/{id}
document.write: POST /v1/vector_stores /v1/vector_stores/{id}/files /v1/vector_stores/{id}/file_batches; POST DELETE /v1/vector_stores/{id} /v1/vector_stores/{id}/files/{file_id}
document.delete: DELETE /v1/documents/{id} /v1/files/{id}
user.manage: GET POST /v1/users /v1/keys /v1/roles; GET PATCH /v1/users/{id}; GET DELETE /v1/keys/{id}; GET PATCH DELETE /v1/roles/{id}
user.manage: GET PUT /v1/users/{id}/limits /v1/keys/{id}/limits; POST /v1/users/{id}/invitation; DELETE /v1/users/{id}/mfa
usage.view: GET /v1/usage /v1/usage/events /v1/usage/events/{id} /v1/usage/report
billing.view: GET /v1/billing-account /v1/invoices /v1/invoices/{id}
audit.view: GET /v1/audit /v1/audit/{id} /v1/audit/verify /v1/audit/export /v1/documents/{id}/readers
settings.manage: GET PUT /v1/settings/limits /v1/settings/embeddings /v1/pii/policy; PUT /v1/settings/approvals; GET POST /v1/custom-fields; GET DELETE /v1/custom-fields/{id}
provider_key.manage: GET POST /v1/provider-keys; GET PATCH DELETE /v1/provider-keys/{id}; POST /v1/provider-keys/{id}/rotate /v1/provider-keys/{id}/test
plugin.manage: POST /v1/plugins/{name}/install /v1/plugins/{name}/uninstall
integration.manage: GET POST /v1/integrations; GET PATCH DELETE /v1/integrations/{id}; GET /v1/deliveries /v1/deliveries/{id}; POST /v1/deliveries/{id}/retry /v1/deliveries/{id}/confirm
approval.decide: POST /v1/approvals/{id}/approve /v1/approvals/{id}/reject
privacy.manage: GET PUT /v1/retention; GET POST /v1/legal-holds; GET DELETE /v1/legal-holds/{id}; POST /v1/retention/run /v1/erasures/{id}/confirm /v1/tenant/export
privacy.manage: POST /v1/users/{id}/export /v1/users/{id}/erase /v1/entities/{entity}/{id}/export /v1/entities/{entity}/{id}/erase
tenant.delete: DELETE /v1/tenant
operators.read: GET /v1/entities/{entity} /v1/entities/{entity}/summary /v1/entities/{entity}/export /v1/entities/{entity}/{id}
operators.write: POST /v1/entities/{entity} /v1/entities/{entity}/import; PATCH POST /v1/entities/{entity}/{id}
operators.delete: DELETE /v1/entities/{entity}/{id}; POST /v1/entities/{entity}/{id}/{action}
";

fn who() -> BTreeMap<(String, String), &'static str> {
    let mut all = BTreeMap::new();
    for (who, groups) in WHO.lines().filter_map(|line| line.split_once(": ")) {
        for group in groups.split("; ") {
            let (paths, methods): (Vec<_>, Vec<_>) = group.split(' ').partition(|word| word.starts_with('/'));
            all.extend(
                methods
                    .iter()
                    .flat_map(|method| paths.iter().map(move |path| ((method.to_string(), path.to_string()), who))),
            );
        }
    }
    all
}

/// One that is good enough to reach the route's own checks.
fn body_for(path: &str, day: &Day, id: Option<&str>) -> Value {
    let (file, messages) =
        (day.fill("/files/{id}", id).replace("/files/", ""), chat("gpt-4o", "hi")["messages"].clone());
    match path.rsplit('/').next().unwrap() {
        "completions" | "messages" | "count_tokens" => {
            json!({"model": "gpt-4o", "messages": messages, "max_tokens": 9})
        }
        "responses" | "embeddings" | "speech" if !path.contains("settings") => with(
            json!({"model": "gpt-4o", "input": "hi"}),
            if path.ends_with("speech") { json!({"voice": "alloy"}) } else { json!({}) },
        ),
        "limits" => json!({"limits": {}}),
        "search" => json!({"query": "rota"}),
        "rotate" => json!({"api_key": "sk-another-Zq81vK3xP0"}),
        "files" => json!({"file_id": file}),
        "file_batches" => json!({"file_ids": [file]}),
        "{file_id}" => json!({"attributes": {}}),
        "email" => json!({"password": "x", "email": "new@farol.example"}),
        "mfa" => json!({"password": "x"}),
        "password" => json!({"password": "x", "new_password": "y"}),
        "confirm" if path.contains("mfa") => json!({"code": "1"}),
        "disable" => json!({"password": "x", "code": "1"}),
        _ => json!({}),
    }
}

/// The status, and the error if it is one. Any other body is left unread, since a stream need never end.
async fn attempt(user: &User, method: &Method, path: &str, body: &Value) -> (u16, String) {
    let request = user.request(method.clone(), path);
    let request = match path.ends_with("transcriptions") {
        true => {
            let file = reqwest::multipart::Part::bytes(vec![0; 9]).file_name("a.wav");
            request.multipart(reqwest::multipart::Form::new().text("model", "gpt-4o-transcribe").part("file", file))
        }
        false if method == Method::GET => request,
        false => request.json(body),
    };
    let response = request.send().await.unwrap();
    let status = response.status().as_u16();
    (status, if status >= 400 { response.text().await.unwrap() } else { String::new() })
}

#[tokio::test]
async fn each_route_takes_only_those_it_is_for_and_knows_no_other_tenants_id() {
    let app = TestApp::builder().config(LOCAL_DELIVERIES).start().await;
    let (day, routes, who) = (day::live(&app).await, day::routes(&app).await, who());
    let served = Vec::from_iter(routes.iter().map(|(method, path)| (method.to_string(), path.clone())));
    let unlisted = Vec::from_iter(
        served
            .iter()
            .filter(|route| !who.contains_key(route))
            .chain(who.keys().filter(|route| !served.contains(route))),
    );
    assert!(unlisted.is_empty(), "the router and the table differ in {unlisted:?}");

    let (other, unused) = (records::with_packs(&app).await, uuid::Uuid::now_v7().to_string());
    let mut roles = Vec::new();
    other.post("/v1/roles", json!({"name": "nobody", "permissions": []})).await.ok();
    for role in other.list("/v1/roles").await {
        roles.push((other.add_user(text(&role["name"]), "confidential").await, role));
    }
    let mut faults = Vec::new();
    for ((method, template), route) in routes.iter().zip(&served) {
        let (needs, path, body) =
            (who[route], day.fill(template, Some(&unused)), body_for(template, &day, Some(&unused)));
        let mut expect = |who: &str, outcome: &(u16, String), is_right: bool| {
            faults.extend((!is_right).then(|| format!("{method} {template} as {who}: {outcome:?}")));
        };
        for (name, user, is_for) in [
            ("nobody", app.stranger(), "open"),
            ("a wrong key", app.user("ptr_0"), "open"),
            ("root", app.root(), "root"),
        ] {
            let outcome = attempt(&user, method, &path, &body).await;
            expect(name, &outcome, (outcome.0 != 401) == [is_for, "open"].contains(&needs));
        }
        for (user, role) in &roles {
            let may = match needs {
                "open" | "user" => true,
                "person" => role["name"] != "ai_agent",
                permission => role["permissions"].as_array().unwrap().contains(&json!(permission)),
            };
            let outcome = attempt(user, method, &path, &body).await;
            let is_refused = outcome.0 == 401 || (outcome.0 == 403 && outcome.1.contains("permission"));
            // A tool needs the permission of its entity.
            let may = may
                && (template != "/v1/tools/{name}"
                    || role["permissions"].as_array().unwrap().contains(&json!("operators.read")));
            expect(text(&role["name"]), &outcome, is_refused != may && outcome.0 != 500);
        }
        if path.contains(&unused) && needs != "root" {
            let (real, real_body) = (day.fill(template, None), body_for(template, &day, None));
            let (foreign, unknown) =
                (attempt(&other, method, &real, &real_body).await, attempt(&other, method, &path, &body).await);
            expect(
                "another tenant",
                &foreign,
                foreign.0 == 404 && foreign.1.replace(&day.ids["operators"], &unused) == unknown.1,
            );
            if method == Method::GET {
                let own = attempt(&day.tenant, method, &real, &real_body).await;
                expect("its own tenant", &own, own.0 == 200);
            }
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
